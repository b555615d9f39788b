"""Carrying on after something has gone wrong: stuck homes, terminated workflows, and restores."""
