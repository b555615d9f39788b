"""The emulated people and accidents that act on a world while it runs."""
