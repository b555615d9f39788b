"""Checking what a rehearsal did, against the devices themselves."""
