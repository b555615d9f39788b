"""The DSP at work for SMETS2+ devices. `requests.py` is the place to start reading."""
