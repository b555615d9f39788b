"""What looks after a deployment, and is no activity: checks, reports, key rotation and a worker's background tasks."""
