"""The requests, responses and alerts of the DCC User Interface Specification (DUIS)."""
