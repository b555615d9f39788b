"""The Requesting Party: takes authorisations, makes the files, and has the SMSO cut each home over."""
