"""The calls that parties make of each other, and of an SMSO, outside Temporal."""
