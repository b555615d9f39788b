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
    op.add_column("outside_sets", sa.Column("validation_file", sa.LargeBinary))
    op.create_table(
        "recorded_devices",
        sa.Column("device_id", sa.Text, primary_key=True),
        sa.Column("chf", sa.Text, primary_key=True, index=True),
        sa.Column("joined", sa.DateTime),
    )


def _upgrade_dsp() -> None:
    column = sa.Column("for_commissioning_party", sa.Boolean, nullable=False, server_default=sa.false())
    op.add_column("migrated_devices", column)
