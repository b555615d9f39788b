"""Alembic's entry point. A revision learns whose database this is from `context.config.attributes["owner"]`."""

from alembic import context

context.configure(connection=context.config.attributes["connection"], render_as_batch=True)
context.run_migrations()
