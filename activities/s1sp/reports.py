"""The S1SP's reports."""

from collections.abc import Mapping

from sqlalchemy import select
from sqlalchemy.orm import Session

from activities.common.reports import ReportDefinition, ReportScope
from domain.parties import Party
from schemas.tabular.sheets import Sheet
from storage.tables.s1sp import KeyDebt, WanTest


def wan_audit(session: Session, scope: ReportScope) -> Sheet:
    """List each hub's WAN test, with its attempts and its result (MEHRS 2.6.2)."""
    tests = session.scalars(select(WanTest).where(scope.covers(WanTest.last_at)).order_by(WanTest.first_at))
    return Sheet(
        ("CHF Device ID", "Migration Header", "Attempts", "First (UTC)", "Last (UTC)", "Result"),
        (
            (
                each.chf,
                each.header,
                each.attempts,
                each.first_at,
                each.last_at,
                "answered" if each.answered else "silent",
            )
            for each in tests
            if scope.supplier is None or scope.supplier in each.suppliers
        ),
    )


def overdue_keys(session: Session, scope: ReportScope) -> Sheet:
    """List the devices whose keys are overdue for renewal (TMAD 3.14A).

    The S1SP keeps no supplier beside these, so one supplier's report is empty.
    """
    debts = session.scalars(select(KeyDebt).where(KeyDebt.due < scope.as_of).order_by(KeyDebt.due, KeyDebt.device_id))
    return Sheet(
        ("Device ID", "Type", "CHF Device ID", "Due (UTC)", "Last problem"),
        (
            (each.device_id, each.device_type, each.chf, each.due, each.last_problem)
            for each in debts
            if not scope.supplier
        ),
    )


REPORTS: Mapping[str, ReportDefinition] = {
    "wan-audit": ReportDefinition("WAN audit: each hub's WAN test", Party.S1SP, wan_audit),
    "overdue-keys": ReportDefinition(
        "Overdue keys: devices that have had their MEF's keys for over 7 days", Party.S1SP, overdue_keys
    ),
}
