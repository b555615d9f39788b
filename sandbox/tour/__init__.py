"""`smets1 tour`: a few homes that show each timer, at its real length, in the web UI."""
