"""Emulated SMETS2 devices, which trust nobody but those in their Trust Anchor Cells."""
