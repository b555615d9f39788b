"""Making the parties' records agree with each other after a restore, as they may be of different moments."""
