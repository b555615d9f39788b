"""What the DSP, the CoS Party and a User all need for SMETS2+ devices. It imports no party."""
