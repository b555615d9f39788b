"""Looking after keys once a home has migrated."""
