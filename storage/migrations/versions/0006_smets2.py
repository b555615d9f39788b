"""SMETS2+ devices, and the written-off homes that they are fitted in."""

import sqlalchemy as sa
from alembic import context, op

revision = "0006"
down_revision = "0005"

_NUMBER = sa.BigInteger().with_variant(sa.Integer, "sqlite")


def upgrade() -> None:
    owner = context.config.attributes["owner"]
    if owner == "dsp":
        _add_devices_and_commands()
        _add_what_is_reported()
    if owner == "requesting_party":
        op.add_column("migrations", sa.Column("replaced_at", sa.DateTime))


def _add_devices_and_commands() -> None:
    op.create_table(
        "smets2_devices",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("signing_certificate", sa.LargeBinary),
        sa.Column("agreement_certificate", sa.LargeBinary),
        sa.Column("counter", _NUMBER, nullable=False),
        sa.Column("last_message", _NUMBER, nullable=False),
        sa.Column("log_alert", sa.LargeBinary),
        sa.Column("replaced_by", sa.Text),
    )
    op.create_table(
        "gbcs_commands",
        sa.Column("device_id", sa.Text, primary_key=True),
        sa.Column("originator", sa.Text, primary_key=True),
        sa.Column("counter", sa.Text, primary_key=True),
        sa.Column("request_id", sa.Text, index=True),
        sa.Column("request", sa.LargeBinary),
        sa.Column("message", sa.LargeBinary, nullable=False),
        sa.Column("answer", sa.LargeBinary),
        sa.Column("awaited_until", sa.DateTime, index=True),
    )


def _add_what_is_reported() -> None:
    op.create_table(
        "obligations",
        sa.Column("device_id", sa.Text, primary_key=True),
        sa.Column("device_type", sa.String(40), nullable=False),
        sa.Column("met", sa.Text, nullable=False),
        sa.Column("has_wrong_recovery_cell", sa.Boolean, nullable=False),
        sa.Column("supplier", sa.Text),
        sa.Column("commissioned_at", sa.DateTime),
        sa.Column("due", sa.DateTime),
        sa.Column("cleared_at", sa.DateTime, index=True),
    )
    op.create_table(
        "hub_updates",
        sa.Column("request_id", sa.Text, primary_key=True),
        sa.Column("chf", sa.Text, nullable=False),
        sa.Column("supplier", sa.Text, nullable=False),
        sa.Column("at", sa.DateTime, nullable=False),
        sa.Column("variant", sa.Text, nullable=False),
        sa.Column("what", sa.Text, nullable=False),
    )
