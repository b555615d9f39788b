"""What workflows and activities are given and return. All of it is in Temporal's histories."""
