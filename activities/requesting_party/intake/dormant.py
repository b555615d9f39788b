"""Dormant homes: scheduling them, telling their suppliers, upgrading them, and taking the suppliers' replies."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from pathlib import Path

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from activities.common.declaration import Timeout, party_activity
from activities.common.party import bad_input, started, task_key
from activities.requesting_party.checks.row_checks import foreign_certificate
from activities.requesting_party.checks.smso_records import note_devices
from activities.requesting_party.context import MOST_LINES_SHOWN, RequestingPartyContext, pages
from activities.requesting_party.file_sets import booking, cutting
from activities.requesting_party.intake.dormant_plan import Planner, deserves_another_try
from activities.requesting_party.intake.supplier_files import opening
from activities.requesting_party.supplier_changes import follow_dormant_suppliers
from domain.errors import InputError
from domain.groups import GROUPS
from domain.reason_codes import Verdict
from domain.working_days import cut_off
from schemas.payloads.activities import DormantOrder, DormantPlan, UpgradeOrder
from schemas.payloads.workflows import DayJob, FileJob, ReplyResult
from schemas.rpc import calls
from schemas.tabular.sheets import Sheet
from schemas.user_files.dormant import (
    DormantNotice,
    ReplyRow,
    parse_reply,
    write_schedule_notification,
    write_upgrade_notification,
)
from schemas.user_files.row_reader import refuse_if_any
from security.channel import Unavailable
from storage.exchange import delivery_of
from storage.reference import Lists
from storage.tables.requesting_party import Migration, State, TakenReply


def _shares(migration: Migration, lists: Lists) -> Iterator[tuple[str, bool, bool]]:
    """Yield each supplier that has a say in the home, and whether it has one for electricity and gas (4.29, 4.32)."""
    electricity, gas = migration.electricity_supplier, migration.gas_supplier
    for_both = gas == electricity or (
        lists.are_affiliates(electricity, gas) and not GROUPS[migration.group].one_supplier_to_a_file
    )
    if electricity:
        yield electricity, True, for_both
    if gas and gas != electricity:
        yield gas, False, True


class DormantHomeActivities:
    """The activities that plan the migration of Dormant homes, and give their suppliers notice of it."""

    def __init__(self, context: RequestingPartyContext) -> None:
        self.context = context

    @party_activity(name="schedule_dormant_homes", timeout=Timeout.BULK)
    def schedule_dormant_homes(self, order: DormantOrder) -> DormantPlan:
        """Give an SMSO's Dormant homes their days, tell their suppliers, and book them.

        Suppliers are told before anything is booked, so that no delay here can shorten their notice.
        """
        key, now = task_key(), started()
        self.context.confirm_in_service(now)
        is_done = select(Migration.id).where(Migration.planned_by == key).limit(1)
        with self.context.database.read() as session:
            planned, homes = ([], {}) if session.scalar(is_done) else self._plan(session, order, now)
        self._notify([each for each, code in planned if not code], homes, order.job.smso, now)
        with self.context.database.write() as session:
            for page in pages([] if session.scalar(is_done) else planned):
                note_devices(session, (homes[each.chf] for each, _ in page))
                claimed = {chf for chf, each in booking.latest(session, (m.chf for m, _ in page)).items() if each.claim}
                for migration, verdict in page:
                    if migration.chf not in claimed:
                        if verdict:
                            cutting.refuse(migration, verdict.code, now, f"{verdict.cause}.")
                        migration.notified = migration.suppliers
                        session.add(migration)
            return self._summary_of_plan(session, order.job.smso)

    @party_activity(name="upgrade_dormant_homes", timeout=Timeout.BULK)
    def upgrade_dormant_homes(self, order: UpgradeOrder) -> int:
        """Have the SMSO upgrade the plan's homes that are due on this day (TMAD 4.26). Return how many.

        A home that has found a supplier is left out, as it is that supplier's to upgrade (4.44).
        """
        self.context.confirm_in_service(started())
        due = select(Migration.chf).where(Migration.planned_by == order.plan, Migration.upgrade_on == order.day)
        with self.context.database.read() as session:
            chfs = session.scalars(due.where(Migration.state == State.BOOKED)).all()
        dormant = [chf for chf, home in self.context.describe(chfs, started()).items() if home.is_dormant]
        for smso, its_own in self.context.by_smso(dormant).items():
            for page in pages(its_own):
                self.context.ask_smso(smso, calls.UPGRADE, calls.Upgrade(ids=tuple(page)), started())
        return len(dormant)

    @party_activity(name="take_dormant_reply", timeout=Timeout.BULK)
    def take_dormant_reply(self, job: FileJob) -> ReplyResult:
        """Apply the priorities and certificates in a supplier's reply, and tell it which rows were used."""
        now, answers = started(), list[tuple[int, str, str | None]]()
        with opening(self.context, job, now) as opened:
            reply = parse_reply(opened.content, opened.name)
            opened.confirm_from(reply.signifier)
            refuse_if_any(reply.problems, opened.name)
            if reply.signifier not in self.context.reference.lists().by_signifier:
                raise InputError(f"{opened.name}: its SEC Party Signifier is not one that we know. Correct it.")
        if opened.zip_digest and self._was_taken(opened.zip_digest):
            self.context.notify_of_repeat(reply.signifier, opened.name)
            return ReplyResult(rows=len(reply.rows), used=0, unused_lines=(), already_taken=True)
        for page in pages(reply.rows):
            with self.context.database.write() as session:
                homes = booking.latest(session, (row.chf for row in page))
                follow_dormant_suppliers(self.context, homes.values(), now)
                answers += (
                    (row.line, row.chf, self._use(row, homes.get(row.chf), reply.signifier, now)) for row in page
                )
        rows = ((line, chf, "not used" if cause else "used", cause) for line, chf, cause in answers)
        sheet = Sheet(("Line", "CHF Device ID", "Result", "Note"), rows)
        self.context.notify(
            reply.signifier,
            f"{Path(opened.name).stem}_response_{delivery_of(task_key())[:6]}.xlsx",
            sheet.as_workbook(),
        )
        if opened.zip_digest:
            with self.context.database.write() as session:
                session.merge(TakenReply(digest=opened.zip_digest, key=task_key()))
        unused = [line for line, _, cause in answers if cause]
        return ReplyResult(
            rows=len(answers), used=len(answers) - len(unused), unused_lines=tuple(unused[:MOST_LINES_SHOWN])
        )

    @party_activity(name="notify_new_suppliers", timeout=Timeout.BULK)
    def notify_new_suppliers(self, _: None) -> int:
        """Send notices for the Dormant homes that have changed hands since they were scheduled (TMAD 4.29, 4.30).

        Return how many homes have done so.
        """
        now, moved = started(), defaultdict(list)
        waiting = select(Migration).where(Migration.dormant, Migration.state == State.BOOKED)
        with self.context.database.read() as session:
            for page in session.scalars(waiting.execution_options(yield_per=1000)).partitions():
                follow_dormant_suppliers(self.context, page, now)
                for each in (each for each in page if each.suppliers != each.notified):
                    moved[each.smso].append(each)
        outages = []
        for smso, migrations in moved.items():
            try:
                homes = self.context.describe([each.chf for each in migrations], now, smso)
            except Unavailable as outage:  # The other SMSOs' notices must not wait for it.
                outages.append(outage)
                continue
            self._notify([each for each in migrations if each.chf in homes], homes, smso, now)
            with self.context.database.write() as session:
                for each in migrations:
                    session.get_one(Migration, each.id).notified = each.suppliers
        if outages:
            raise outages[0]
        return sum(map(len, moved.values()))

    def _was_taken(self, zip_digest: str) -> bool:
        """Return whether other work has taken this signed reply. An old one that was sent again would undo a newer."""
        with self.context.database.read() as session:
            taken = session.get(TakenReply, zip_digest)
        return taken is not None and taken.key != task_key()

    def _use(self, reply: ReplyRow, migration: Migration | None, supplier: str, now: datetime) -> str | None:
        """Apply one row of a reply to its home's booking. Return why it cannot be used, if it cannot."""
        lists = self.context.reference.lists()
        share = next((each for each in _shares(migration, lists) if each[0] == supplier), None) if migration else None
        if migration is None or share is None or not migration.dormant:
            return "No Dormant home of yours with this hub has been scheduled."
        if migration.state is not State.BOOKED:
            return "The home is no longer waiting for its day."
        if self.context.policy.late_files == "refuse" and now > cut_off(migration.week):
            return "The cut-off for its week has passed."
        own = {slot: each for slot, each in reply.certificates.items() if share[2 if slot.is_gas else 1]}
        if foreign := foreign_certificate(own, migration.electricity_supplier, migration.gas_supplier, lists):
            return f"{foreign.cause}."
        [consent] = migration.consents
        migration.priority = reply.priority or (migration.priority and len(migration.suppliers) > 1)
        changes = {"certificates": consent.row.certificates | own, "priority": migration.priority}
        migration.consents = (consent.model_copy(update={"row": consent.row.model_copy(update=changes)}),)
        return None

    def _plan(
        self, session: Session, order: DormantOrder, now: datetime
    ) -> tuple[list[tuple[Migration, Verdict | None]], dict[str, calls.SmsoHome]]:
        """Return a booking and any refusal for each home that is to be scheduled, and the SMSO's records."""
        job = order.job
        booked = select(Migration.day, func.count()).where(Migration.smso == job.smso, Migration.dormant)
        taken = session.execute(booked.where(Migration.state == State.BOOKED).group_by(Migration.day))
        planner = Planner(job, task_key(), self.context.policy, now.date(), Counter(dict(taken.all())))
        homes = self.context.describe(self._candidates(session, order, now), now, job.smso)
        if strangers := [chf for chf in job.homes if order.first and (chf not in homes or homes[chf].smso != job.smso)]:
            raise bad_input(f"The SMSO {job.smso} has no hub {strangers[0]}. Check the ID and the SMSO.")
        planned = []
        for page in pages(list(homes.values())):
            last = booking.latest(session, (home.chf for home in page))
            supply_points = (mpxn for home in page for mpxn in (home.mpan, home.mprn))
            registrations = self.context.reference.registrations(supply_points)
            for home in page:
                before = last.get(home.chf)
                if before is None or (before.claim is None and (order.first or deserves_another_try(before))):
                    planned.append(planner.plan(home, before, registrations))
        return planned, homes

    def _candidates(self, session: Session, order: DormantOrder, now: datetime) -> Sequence[str]:
        """Return the hubs to consider: at first those named or all the SMSO's, and later those with tries left."""
        if order.first:
            asked = calls.SmsoName(smso=order.job.smso)
            return order.job.homes or self.context.ask_smso(asked.smso, calls.DORMANT_HOMES, asked, now).ids
        tried = select(Migration.chf).where(Migration.planned_by.startswith(_this_run())).group_by(Migration.chf)
        return session.scalars(tried.having(func.count() < order.job.tries)).all()

    def _notify(
        self, migrations: Iterable[Migration], homes: Mapping[str, calls.SmsoHome], smso: str, now: datetime
    ) -> None:
        """Send each supplier the notices of its homes' firmware upgrades and migration days."""
        lists, upgrades, schedules = self.context.reference.lists(), defaultdict(list), defaultdict(list)
        for each in migrations:
            for supplier, *meters in _shares(each, lists):
                home, (electricity, gas) = homes[each.chf], meters
                schedules[supplier].append(
                    DormantNotice(home, electricity, gas, each.day, each.week + timedelta(days=6))
                )
                if each.upgrade_on:
                    upgrades[supplier].append(
                        DormantNotice(home, electricity, gas, each.upgrade_on, each.day - timedelta(days=1))
                    )
        for title, write, notices in (
            ("Firmware_Upgrade", write_upgrade_notification, upgrades),
            ("Migration_Schedule", write_schedule_notification, schedules),
        ):
            for supplier in notices.keys() & lists.by_signifier.keys():
                name = f"Dormant_{title}_{smso}_{now:%Y%m%d}_{delivery_of(task_key())[:6]}.xlsx"
                self.context.notify(supplier, name, write(lists.by_signifier[supplier], smso, notices[supplier]))

    def _summary_of_plan(self, session: Session, smso: str) -> DormantPlan:
        """Count what this activity has planned, and what is still under way from the workflow's earlier plans."""
        columns = (Migration.day, Migration.upgrade_on, Migration.claim.is_not(None))
        rows = session.execute(select(*columns).where(Migration.planned_by == task_key())).all()
        days = Counter(day for day, _, scheduled in rows if scheduled)
        earlier = select(func.count()).where(
            Migration.planned_by.startswith(_this_run()), Migration.planned_by != task_key()
        )
        return DormantPlan(
            key=task_key(),
            scheduled=days.total(),
            refused=len(rows) - days.total(),
            under_way=session.scalar(earlier.where(Migration.state != State.ENDED)) or 0,
            upgrades=tuple(sorted({day for _, day, _ in rows if day})),
            days=tuple(DayJob(smso=smso, day=day, policy=self.context.policy) for day in sorted(days)),
        )


def _this_run() -> str:
    """Return the prefix that the task keys of all this run's activities share."""
    return task_key().partition("/")[0]
