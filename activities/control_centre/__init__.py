"""The Migration Control Centre keeps the Incidents."""
