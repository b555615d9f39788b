"""What it takes to migrate homes whose records and files are not our own."""

import sqlalchemy as sa
from alembic import context, op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    if context.config.attributes["owner"] == "dsp":
        _upgrade_dsp()


def _upgrade_dsp() -> None:
    column = sa.Column("for_commissioning_party", sa.Boolean, nullable=False, server_default=sa.false())
    op.add_column("migrated_devices", column)
