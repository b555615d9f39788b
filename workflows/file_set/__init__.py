"""One Migration Header: its files, its homes, and the 24 h and 192 h timers on them. Start with `workflow.py`."""
