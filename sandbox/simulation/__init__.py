"""Searching for a world in which a meter is lost."""
