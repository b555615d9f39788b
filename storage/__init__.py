"""Each party's tables, the reference data, and the exchange of files."""
