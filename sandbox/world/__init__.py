"""Making a world: its organisations, certificates and homes."""
