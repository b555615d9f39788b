"""Every way in which a try at a home has ended: for good, or in a new MCF."""

from sqlalchemy import Subquery, select, union_all

from activities.reports import Scope
from storage.tables.requesting_party import Migration, Resubmission


def endings(scope: Scope) -> Subquery:
    """Those in the scope's period. Its columns are `migration`, `number`, `outcome` and `ended_at`."""
    earlier = select(Resubmission.migration, Resubmission.number, Resubmission.outcome, Resubmission.ended_at)
    last = select(Migration.id, Migration.resubmissions, Migration.outcome, Migration.ended_at)
    return union_all(
        earlier.where(scope.covers(Resubmission.ended_at)), last.where(scope.covers(Migration.ended_at))
    ).subquery()
