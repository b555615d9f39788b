"""The Requesting Party's reports and notices."""
