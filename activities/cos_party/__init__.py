"""The CoS Party, which alone can put a new supplier on a SMETS2+ device without the old one."""
