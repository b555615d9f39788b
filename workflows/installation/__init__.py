"""One home's migration, and its rollback. Start with `workflow.py`."""
