"""Replacing a home's devices with SMETS2+ ones, and what follows."""
