"""The Migration Common File Validation Function: TMAD 5.9 and 5.10."""
