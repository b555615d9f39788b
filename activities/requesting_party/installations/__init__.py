"""What the Requesting Party does for one home's Installation: its cutover, and recording how it ends."""
