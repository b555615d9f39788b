"""The checks of `smets1 doctor`. They read, and change nothing. Start with `examination.py`."""
