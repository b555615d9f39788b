"""Which S1SP has a hub's keys, and which SMSO has a device's record."""

import sqlalchemy as sa
from alembic import context, op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    if context.config.attributes["owner"] == "dsp":
        op.add_column("migrated_devices", sa.Column("s1sp", sa.Text, nullable=False, server_default="s1sp"))
    if context.config.attributes["owner"] == "requesting_party":
        op.add_column("recorded_devices", sa.Column("smso", sa.Text, nullable=False, server_default=""))
