"""One activity's connection to a home, and the keys that the S1SP holds for it."""
