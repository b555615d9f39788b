"""What it takes to migrate homes whose records and files are not our own."""

import sqlalchemy as sa
from alembic import context, op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    if context.config.attributes["owner"] == "dsp":
        _upgrade_dsp()
    if context.config.attributes["owner"] == "requesting_party":
        _upgrade_requesting_party()


def _upgrade_requesting_party() -> None:
    op.add_column("migrations", sa.Column("other_supplier", sa.Text))
    op.add_column("migrations", sa.Column("awaiting_handover", sa.Text))
    op.add_column("authorised_rows", sa.Column("is_active", sa.Boolean))
    op.add_column("authorised_rows", sa.Column("has_dormant_meter", sa.Boolean))
    op.create_table(
        "resubmissions",
        sa.Column("migration", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True),
        sa.Column("number", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True),
        sa.Column("outcome", sa.Text, nullable=False),
        sa.Column("ended_at", sa.DateTime, nullable=False, index=True),
    )
    op.add_column("outside_sets", sa.Column("validation_file", sa.LargeBinary))
    op.create_table(
        "recorded_devices",
        sa.Column("device_id", sa.Text, primary_key=True),
        sa.Column("chf", sa.Text, primary_key=True, index=True),
        sa.Column("joined", sa.DateTime),
        sa.Column("smso", sa.Text, nullable=False, server_default=""),
    )


def _upgrade_dsp() -> None:
    column = sa.Column("for_commissioning_party", sa.Boolean, nullable=False, server_default=sa.false())
    op.add_column("migrated_devices", column)
    op.add_column("migrated_devices", sa.Column("s1sp", sa.Text, nullable=False, server_default="s1sp"))
