"""The Requesting Party records what a workflow needs in order to take up the work of one that was terminated."""

import sqlalchemy as sa
from alembic import context, op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    if context.config.attributes["owner"] != "requesting_party":
        return
    op.add_column("migrations", sa.Column("stopped_by", sa.Text))
    op.create_index("migrations_by_state", "migrations", ["state", "smso", "day"])
    _extend_file_sets()
    op.create_table(
        "outside_sets",
        sa.Column("header", sa.Text, primary_key=True),
        sa.Column("workflow_id", sa.Text, nullable=False, index=True),
        sa.Column("key", sa.Text, nullable=False),
        sa.Column("files", sa.Text, nullable=False),
        sa.Column("handed_in", sa.Text, nullable=False),
    )
    op.create_table(
        "reported_homes",
        sa.Column("header", sa.Text, primary_key=True),
        sa.Column("delivery", sa.Text, primary_key=True),
        sa.Column("homes", sa.Text, nullable=False),
    )
    op.create_table(
        "taken_replies",
        sa.Column("digest", sa.Text, primary_key=True),
        sa.Column("key", sa.Text, nullable=False),
    )


def _extend_file_sets() -> None:
    op.add_column("file_sets", sa.Column("owner", sa.Text))
    op.add_column("file_sets", sa.Column("begun_by", sa.Text))
    op.add_column("file_sets", sa.Column("finished", sa.Boolean, nullable=False, server_default=sa.false()))
    op.add_column("file_sets", sa.Column("tally", sa.Text))
    op.create_index("ix_file_sets_owner", "file_sets", ["owner"])
    op.create_index("ix_file_sets_finished", "file_sets", ["finished"])
    running = "SELECT file_set FROM migrations WHERE state = 'RUNNING'"
    op.execute(f"UPDATE file_sets SET begun_by = cut_by, finished = number NOT IN ({running})")
