"""Recovering stranded homes, stopping a bad day early, and telling Interested Parties."""

import sqlalchemy as sa
from alembic import context, op

revision = "0004"
down_revision = "0003"

_NUMBER = sa.BigInteger().with_variant(sa.Integer, "sqlite")


def upgrade() -> None:
    owner = context.config.attributes["owner"]
    if owner == "requesting_party":
        _add_to_migrations()
        _mark_stuck_homes()
        _add_brakes()
    if owner == "control_centre":
        _count_changes_of_incidents()
    if owner not in ("reference", "emulator", "dsp", "control_centre"):
        _keep_large_files_by_home()
    if owner.startswith("s1sp"):
        op.add_column("home_keys", sa.Column("has_pending_key", sa.Boolean))
        op.create_index("ix_home_keys_has_pending_key", "home_keys", ["has_pending_key"])


def _keep_large_files_by_home() -> None:
    op.create_table(
        "held_entries",
        sa.Column("header", sa.Text, primary_key=True),
        sa.Column("file_type", sa.Text, primary_key=True),
        sa.Column("place", _NUMBER, primary_key=True),
        sa.Column("chf", sa.Text, nullable=False),
        sa.Column("content", sa.Text, nullable=False),
    )
    op.create_index("held_entries_by_hub", "held_entries", ["header", "file_type", "chf"])


def _add_to_migrations() -> None:
    op.add_column("migrations", sa.Column("recovery", sa.String(40)))
    op.add_column("migrations", sa.Column("written_off_at", sa.DateTime))
    op.add_column("migrations", sa.Column("combination", sa.Text))
    op.add_column("migrations", sa.Column("deferrals", _NUMBER, nullable=False, server_default="0"))
    for name in ("is_stuck", "is_canary"):
        op.add_column("migrations", sa.Column(name, sa.Boolean, nullable=False, server_default=sa.false()))
    op.create_index("ix_migrations_is_stuck", "migrations", ["is_stuck"])


def _mark_stuck_homes() -> None:
    op.execute(
        """UPDATE migrations SET is_stuck = true
        WHERE ended_at IS NOT NULL
        AND (outcome LIKE '%"result":"stranded"%' OR outcome LIKE '%"result":"part-commissioned"%')"""
    )


def _add_brakes() -> None:
    op.create_table(
        "pauses",
        sa.Column("scope", sa.Text, primary_key=True),
        sa.Column("reason", sa.Text, nullable=False),
        sa.Column("since", sa.DateTime, nullable=False),
    )
    op.create_table(
        "combinations",
        sa.Column("key", sa.Text, primary_key=True),
        sa.Column("is_proven", sa.Boolean, nullable=False),
        sa.Column("trips", _NUMBER, nullable=False),
        sa.Column("incident", sa.Text),
    )
    op.create_table(
        "trials",
        sa.Column("number", _NUMBER, primary_key=True),
        sa.Column("combination", sa.Text, nullable=False),
        sa.Column("migration", _NUMBER, nullable=False),
        sa.Column("failed", sa.Text),
    )
    op.create_index("trials_by_combination", "trials", ["combination", "number"])
    op.create_table(
        "interested_homes",
        sa.Column("incident", sa.Text, primary_key=True),
        sa.Column("migration", _NUMBER, primary_key=True),
    )


def _count_changes_of_incidents() -> None:
    """Nobody is told of what happened before."""
    op.add_column("incidents", sa.Column("changes", _NUMBER, nullable=False, server_default="1"))
    op.add_column("incidents", sa.Column("untold", _NUMBER, nullable=False, server_default="0"))
    op.create_index("ix_incidents_untold", "incidents", ["untold"])
    op.execute("UPDATE incidents SET changes = 2 WHERE resolved_at IS NOT NULL")
