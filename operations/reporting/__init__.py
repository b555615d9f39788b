"""What an operator is shown. It is no party: it reads several parties' records, and no key."""
