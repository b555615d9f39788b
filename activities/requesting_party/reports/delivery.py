"""Delivering the Requesting Party's reports to those who are owed them."""

from activities.common.declaration import Timeout, party_activity
from activities.common.reports import deliver
from activities.requesting_party.context import RequestingPartyContext
from activities.requesting_party.reports.tables import REPORTS
from schemas.payloads.activities import ReportTask


class ReportDeliveryActivities:
    """The activity that delivers the reports in `tables.py`."""

    def __init__(self, context: RequestingPartyContext) -> None:
        self.context = context

    @party_activity(name="deliver_report", timeout=Timeout.BULK)
    def deliver_report(self, task: ReportTask) -> int:
        """Deliver what is new in one report since its last delivery, and return how many copies were written."""
        return deliver(self.context, REPORTS[task.name], task)
