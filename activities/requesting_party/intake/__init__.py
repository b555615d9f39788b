"""Taking in what suppliers send: authorisations, withdrawals, demand, and replies about Dormant homes."""
