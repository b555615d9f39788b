"""Running a deployment, apart from activities: checks, reports, key rotation and a worker's background tasks."""
