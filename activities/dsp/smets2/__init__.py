"""The DSP's work for SMETS2+ devices, to which it sends GBCS Commands itself. Start reading at `requests.py`."""
