"""After a restore: making the parties' records, which may be of different moments, agree with each other."""
