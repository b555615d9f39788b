"""Emulators of hubs, meters, the WAN and the SMSO. Only the sandbox and the tests may import this."""
