"""The baseline. A new database is made from `storage.tables` and stamped, so there is nothing to upgrade from."""

revision = "0001"
down_revision = None


def upgrade() -> None:
    pass
