"""The GB Companion Specification's messages, at both ends and with no I/O. `catalogue.py` lists the use cases."""
