"""Which Dormant homes can be scheduled, and for which days (TMAD 4.24 to 4.30, MEHRS 4.1)."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta

from activities.requesting_party.checks.day_checks import pushes_readings
from activities.requesting_party.checks.products import or_flaw
from activities.requesting_party.checks.row_checks import unfit
from activities.requesting_party.file_sets import booking
from activities.requesting_party.supplier_changes import follow_suppliers
from domain.devices import DeviceType
from domain.outcomes import Result
from domain.policy import Policy
from domain.reason_codes import Verdict, lowest
from domain.working_days import add_working_days, monday_of
from schemas.payloads.workflows import DormantJob
from schemas.rpc.calls import SmsoHome
from schemas.user_files.authorisation import Row
from storage.reference import Registrations
from storage.tables.requesting_party import Consent, Migration

_DAY = timedelta(days=1)
_NO_POINT_IN_TRYING_AGAIN = {"MA012", "MA102", "MA107", "MA514", "MA531", "MA999"}


def deserves_another_try(last: Migration) -> bool:
    """Return whether a Dormant home that has failed should be scheduled again.

    One that is stranded, gone, Active or stopped by an operator needs a person.
    """
    outcome = last.outcome
    failed = outcome is not None and outcome.result in (Result.NOT_STARTED, Result.ROLLED_BACK)
    stopped = last.withdrawn or (outcome and ("cancelled" in outcome.failed_steps or "was cancelled" in outcome.note))
    return bool(outcome and failed and not stopped and outcome.reason_code not in _NO_POINT_IN_TRYING_AGAIN)


@dataclass
class Planner:
    """The planner that gives each Dormant home the first day that has room after its notice."""

    job: DormantJob
    key: str
    policy: Policy
    today: date
    taken: Counter[date]
    """The number of Dormant homes that each day has already."""

    def plan(
        self, home: SmsoHome, last: Migration | None, registrations: Registrations
    ) -> tuple[Migration, Verdict | None]:
        """Return the home's booking, and why it must be refused, if it must."""
        suppliers = [
            row.supplier if row else None
            for row in (registrations.on(each, self.today) for each in (home.mpan, home.mprn))
        ]
        code = or_flaw(lowest(self._problems(home, *suppliers), home.group), home)
        kind = "recently_dormant" if home.recently_dormant else "usual"
        upgrade_on = add_working_days(self.today, getattr(self.policy.upgrade_notice, kind))
        day = max(
            add_working_days(self.today, getattr(self.policy.migration_notice, kind)), self.job.not_before or self.today
        )
        if home.needs_upgrade:
            day = max(day, upgrade_on + _DAY)
        while not code and self.taken[day] >= self.policy.daily_capacity:
            day += _DAY
        self.taken[day] += not code
        replied = last.consents[0].row if last and last.dormant else Row()
        row = replied.model_copy(
            update={"mpan": home.mpan, "mprn": home.mprn if home.has_gas else None, "migration_week": monday_of(day)}
        )
        consent = Consent(supplier=None, commissioned_by_dcc=True, row=row)
        migration = booking.new_migration(home, self.job.smso, self.today if code else day, consent, last)
        migration.dormant, migration.planned_by = True, self.key
        if last and last.dormant:
            migration.electricity_supplier, migration.gas_supplier = last.electricity_supplier, last.gas_supplier
        follow_suppliers(migration, registrations, self.today)
        migration.upgrade_on = upgrade_on if home.needs_upgrade and not code else None
        return migration, code

    @staticmethod
    def _problems(home: SmsoHome, electricity_supplier: str | None, gas_supplier: str | None) -> Iterator[str]:
        """Yield a reason code for each thing that bars the home from being scheduled as Dormant."""
        if not home.is_dormant:
            yield "MA012"
        if DeviceType.GSME in home.devices and not home.mprn:
            yield "MA013"
        if not electricity_supplier:
            yield "MA014"
        if home.has_gas and not gas_supplier:
            yield "MA015"
        if pushes_readings(home):
            yield "MA111"
        yield from unfit(home)
