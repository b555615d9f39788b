"""The rules of DUIS requests, which the DSP, the S1SP and the CoS Party share. Nothing here imports a party."""
