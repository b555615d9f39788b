"""Checking a device on the bench, with no home, no Temporal and no writing."""
