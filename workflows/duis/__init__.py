"""Users' requests to migrated meters, and the DSP's own regular work."""
