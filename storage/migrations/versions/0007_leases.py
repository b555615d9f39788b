"""The DSP's leases on SMETS2+ hubs, which are kept as counters."""

import sqlalchemy as sa
from alembic import context, op

revision = "0007"
down_revision = "0006"


def upgrade() -> None:
    if context.config.attributes["owner"] == "dsp":
        op.create_table(
            "counters",
            sa.Column("name", sa.Text, primary_key=True),
            sa.Column("value", sa.BigInteger().with_variant(sa.Integer, "sqlite"), nullable=False),
        )
