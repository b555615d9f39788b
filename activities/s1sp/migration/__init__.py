"""The S1SP's steps in a migration and in its rollback, with a module for each appendix of the TMAD."""
