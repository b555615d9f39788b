"""What comes before a migration day: demand, authorisations and Dormant homes, and the reports to suppliers."""
