"""Parsing and validating XML that others wrote, and explaining why a document is refused."""
