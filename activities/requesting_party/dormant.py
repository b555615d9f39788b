"""Dormant homes: scheduling them, telling their suppliers, upgrading them, and taking the suppliers' replies."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime, timedelta

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from activities.requesting_party import booking, cutting
from activities.requesting_party.dormant_plan import Planner, deserves_another_try
from activities.requesting_party.office import MOST_LINES_SHOWN, Office, pages
from activities.requesting_party.opening import opening
from activities.station import bad_input, stage, started, task_key
from domain.groups import GROUPS
from domain.working_days import cut_off
from schemas import calls
from schemas.dormant import Notice, ReplyRow, parse_reply, write_schedule_notification, write_upgrade_notification
from schemas.jobs import DayJob, FileJob, ReplyResult
from schemas.row_reader import refuse_if_any
from schemas.tasks import DormantOrder, DormantPlan, UpgradeOrder
from storage.exchange import delivery_of
from storage.reference import Lists
from storage.tables.requesting_party import Migration, State


def _shares(migration: Migration, lists: Lists) -> Iterator[tuple[str, bool, bool]]:
    """Each supplier that has a say in the home, and whether it has one for electricity and for gas (4.29, 4.32)."""
    electricity, gas = migration.electricity_supplier, migration.gas_supplier
    for_both = gas == electricity or (
        lists.are_affiliates(electricity, gas) and not GROUPS[migration.group].one_supplier_to_a_file
    )
    if electricity:
        yield electricity, True, for_both
    if gas and gas != electricity:
        yield gas, False, True


class Dormant(Office):
    @stage
    def schedule_dormant_homes(self, order: DormantOrder) -> DormantPlan:
        """Suppliers are told before anything is booked, so that no delay here can shorten their notice."""
        key, now = task_key(), started()
        is_done = select(Migration.id).where(Migration.planned_by == key).limit(1)
        with self.database.read() as session:
            planned, homes = ([], {}) if session.scalar(is_done) else self._plan(session, order, now)
        self._notify([each for each, code in planned if not code], homes, order.job.smso, now)
        with self.database.write() as session:
            for page in pages([] if session.scalar(is_done) else planned):
                claimed = {chf for chf, each in booking.latest(session, (m.chf for m, _ in page)).items() if each.claim}
                for migration, code in page:
                    if migration.chf not in claimed:
                        if code:
                            cutting.refuse(migration, code, now)
                        session.add(migration)
            return self._summary_of_plan(session, order.job.smso)

    @stage
    def upgrade_dormant_homes(self, order: UpgradeOrder) -> int:
        """TMAD 4.26. A home that has found a supplier is that supplier's to upgrade (4.44)."""
        due = select(Migration.chf).where(Migration.planned_by == order.plan, Migration.upgrade_on == order.day)
        with self.database.read() as session:
            chfs = session.scalars(due.where(Migration.state == State.BOOKED)).all()
        dormant = [chf for chf, home in self.describe(chfs, started()).items() if home.is_dormant]
        for page in pages(dormant):
            self.ask(calls.UPGRADE, calls.DeviceIds(ids=tuple(page)), started())
        return len(dormant)

    @stage
    def take_dormant_reply(self, job: FileJob) -> ReplyResult:
        now, unused = started(), list[int]()
        with opening(self, job, now) as opened:
            reply = parse_reply(opened.content, opened.name)
            opened.confirm_from(reply.signifier)
            refuse_if_any(reply.problems, opened.name)
        for page in pages(reply.rows):
            with self.database.write() as session:
                homes = booking.latest(session, (row.chf for row in page))
                unused += (row.line for row in page if not self._use(row, homes.get(row.chf), reply.signifier, now))
        rows = len(reply.rows)
        return ReplyResult(rows=rows, used=rows - len(unused), unused_lines=tuple(unused[:MOST_LINES_SHOWN]))

    def _use(self, reply: ReplyRow, migration: Migration | None, supplier: str, now: datetime) -> bool:
        if migration is None or not migration.dormant or migration.state is not State.BOOKED:
            return False
        if self.policy.late_files == "refuse" and now > cut_off(migration.week):
            return False
        for _, electricity, gas in (each for each in _shares(migration, self.reference.lists()) if each[0] == supplier):
            [consent] = migration.consents
            own = {slot: each for slot, each in reply.certificates.items() if (gas if slot.is_gas else electricity)}
            migration.priority |= reply.priority
            row = consent.row.model_copy(
                update={"certificates": consent.row.certificates | own, "priority": migration.priority}
            )
            migration.consents = (consent.model_copy(update={"row": row}),)
            return True
        return False

    def _plan(
        self, session: Session, order: DormantOrder, now: datetime
    ) -> tuple[list[tuple[Migration, str | None]], dict[str, calls.SmsoHome]]:
        job = order.job
        booked = select(Migration.day, func.count()).where(Migration.smso == job.smso, Migration.dormant)
        taken = session.execute(booked.where(Migration.state == State.BOOKED).group_by(Migration.day))
        planner = Planner(job, task_key(), self.policy, now.date(), Counter(dict(taken.all())))
        homes = self.describe(self._candidates(session, order, now), now)
        if strangers := [chf for chf in job.homes if order.first and (chf not in homes or homes[chf].smso != job.smso)]:
            raise bad_input(f"The SMSO {job.smso} has no hub {strangers[0]}. Check the ID and the SMSO.")
        planned = []
        for page in pages(list(homes.values())):
            last = booking.latest(session, (home.chf for home in page))
            registrations = self.reference.registrations(mpxn for home in page for mpxn in (home.mpan, home.mprn))
            for home in page:
                before = last.get(home.chf)
                if before is None or (before.claim is None and (order.first or deserves_another_try(before))):
                    planned.append(planner.plan(home, before, registrations))
        return planned, homes

    def _candidates(self, session: Session, order: DormantOrder, now: datetime) -> Sequence[str]:
        if order.first:
            return order.job.homes or self.ask(calls.DORMANT_HOMES, calls.SmsoName(smso=order.job.smso), now).ids
        tried = select(Migration.chf).where(Migration.planned_by.startswith(_this_run())).group_by(Migration.chf)
        return session.scalars(tried.having(func.count() < order.job.tries)).all()

    def _notify(
        self, migrations: Iterable[Migration], homes: Mapping[str, calls.SmsoHome], smso: str, now: datetime
    ) -> None:
        lists, upgrades, schedules = self.reference.lists(), defaultdict(list), defaultdict(list)
        for each in migrations:
            for supplier, *meters in _shares(each, lists):
                home, (electricity, gas) = homes[each.chf], meters
                schedules[supplier].append(Notice(home, electricity, gas, each.day, each.week + timedelta(days=6)))
                if each.upgrade_on:
                    upgrades[supplier].append(
                        Notice(home, electricity, gas, each.upgrade_on, each.day - timedelta(days=1))
                    )
        for title, write, notices in (
            ("Firmware_Upgrade", write_upgrade_notification, upgrades),
            ("Migration_Schedule", write_schedule_notification, schedules),
        ):
            for supplier in notices.keys() & lists.by_signifier.keys():
                name = f"Dormant_{title}_{smso}_{now:%Y%m%d}_{delivery_of(task_key())[:6]}.xlsx"
                self.notify(supplier, name, write(lists.by_signifier[supplier], smso, notices[supplier]))

    def _summary_of_plan(self, session: Session, smso: str) -> DormantPlan:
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
            days=tuple(DayJob(smso=smso, day=day, policy=self.policy) for day in sorted(days)),
        )


def _this_run() -> str:
    """How every key of this workflow's activities begins."""
    return task_key().partition("/")[0]
