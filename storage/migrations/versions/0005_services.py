"""Schedules, firmware, alerts from devices, critical commands, the S1SP's thresholds and the WAN Matrix."""

import sqlalchemy as sa
from alembic import context, op

revision = "0005"
down_revision = "0004"

_NUMBER = sa.BigInteger().with_variant(sa.Integer, "sqlite")


def upgrade() -> None:
    owner = context.config.attributes["owner"]
    if owner == "dsp":
        op.add_column("inventory", sa.Column("last_event", _NUMBER, nullable=False, server_default="0"))
        _add_schedules()
        _add_firmware_transfers()
    if owner.partition("_")[0] == "s1sp":
        _add_to_an_s1sp()
    if owner == "reference":
        _add_wan_matrix()


def _add_schedules() -> None:
    op.create_table(
        "schedules",
        sa.Column("id", _NUMBER, primary_key=True),
        sa.Column("user_id", sa.Text, nullable=False),
        sa.Column("device_id", sa.Text, nullable=False, index=True),
        sa.Column("details", sa.LargeBinary, nullable=False),
        sa.Column("next_at", sa.DateTime, nullable=False, index=True),
        sqlite_autoincrement=True,
    )
    op.add_column("messages", sa.Column("schedule_id", _NUMBER))
    scheduled = sa.text("schedule_id IS NOT NULL")
    op.create_index(
        "scheduled_messages", "messages", ["state", "received_at"], sqlite_where=scheduled, postgresql_where=scheduled
    )


def _add_firmware_transfers() -> None:
    op.create_table(
        "firmware_transfers",
        sa.Column("request_id", sa.Text, primary_key=True),
        sa.Column("device_id", sa.Text, primary_key=True, index=True),
        sa.Column("version", sa.Text, nullable=False),
        sa.Column("image_hash", sa.Text, nullable=False),
        sa.Column("state", sa.String(40), nullable=False),
        sa.Column("octets", _NUMBER),
        sa.Column("silences", _NUMBER, nullable=False),
        sa.Column("asked_at", sa.DateTime, nullable=False),
        sa.Column("next_at", sa.DateTime, nullable=False),
    )
    op.create_index("transfers_in_turn", "firmware_transfers", ["request_id", "state", "next_at"])


def _add_to_an_s1sp() -> None:
    op.create_table(
        "commands",
        sa.Column("request_id", sa.Text, primary_key=True),
        sa.Column("device_id", sa.Text, nullable=False, index=True),
        sa.Column("proof", _NUMBER, nullable=False),
        sa.Column("last_event", _NUMBER, nullable=False),
        sa.Column("is_done", sa.Boolean, nullable=False),
    )
    op.create_table(
        "counted_requests",
        sa.Column("request_id", sa.Text, primary_key=True),
        sa.Column("variant", sa.Text, nullable=False),
        sa.Column("at", sa.DateTime, nullable=False),
    )
    op.create_index("counted_by_variant", "counted_requests", ["variant", "at"])
    op.create_table(
        "firmware_images",
        sa.Column("request_id", sa.Text, primary_key=True),
        sa.Column("refusal", sa.Text),
        sa.Column("device_list", sa.Text, nullable=False),
        sa.Column("octets", sa.LargeBinary, nullable=False),
    )


def _add_wan_matrix() -> None:
    op.create_table(
        "wan_matrix",
        sa.Column("place", sa.Text, primary_key=True),
        sa.Column("uprn", _NUMBER, index=True),
        sa.Column("coverage", sa.Text, nullable=False),
    )
