"""The Requesting Party records what it must tell suppliers: each failed try, a home's other supplier, and handovers."""

import sqlalchemy as sa
from alembic import context, op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    if context.config.attributes["owner"] != "requesting_party":
        return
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
