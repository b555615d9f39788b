"""The DSP's work for SMETS1 devices, which it reaches through an S1SP. Start reading at `requests.py`."""
