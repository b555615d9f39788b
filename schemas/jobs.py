"""The inputs and results of the workflows."""
