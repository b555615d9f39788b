"""What follows when something goes wrong: breakers, notices of Incidents, recovery and reconciliation."""
