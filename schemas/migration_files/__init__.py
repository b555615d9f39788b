"""The six migration files of the TMAD, and what they hold."""
