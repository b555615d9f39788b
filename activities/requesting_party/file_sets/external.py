"""File sets that another Requesting Party has made. We pass their files on, and see their homes through."""

import math
from datetime import datetime

from sqlalchemy import select
from sqlalchemy.orm import Session

from activities.common.declaration import Timeout, party_activity
from activities.common.held_files import held_file, keep_file
from activities.common.party import asking_workflow, bad_input, started, task_key
from activities.requesting_party.context import RequestingPartyContext, no_retry_of_bad_input
from activities.requesting_party.file_sets import booking, cutting
from activities.requesting_party.safeguards import combinations
from domain.checks import StepFailed
from domain.devices import Network
from domain.errors import InputError
from domain.identifiers import MigrationHeader
from domain.parties import SMSOS, FileType, Party
from domain.policy import Policy
from schemas.migration_files.files import AnyFile, CommonFile, ValidationFile
from schemas.migration_files.installation import Smets1Installation
from schemas.payloads.activities import HandedIn, HandIn, PartOrder
from schemas.payloads.workflows import FileSetJob
from schemas.rpc import calls
from schemas.rpc.calls import SmsoHome
from schemas.rpc.smso_records import missing_record
from schemas.tabular.tables import read_bytes
from security.authentication import authenticate_file
from storage.exchange import requesting_party_mailbox
from storage.tables.mail import ClosedSet, Counter, Outgoing
from storage.tables.requesting_party import ExternalFileSetRecord, FileSetRecord, Migration, State

_MOST_PARTS = 400
"""The most parts that an outside set is cut into. Each puts about 20 events into its workflow's history."""


def _with_room_for(homes: int, policy: Policy) -> Policy:
    """Return the policy with file sets large enough to hold this many homes in the most parts allowed."""
    size = max(policy.file_set_size, math.ceil(homes / _MOST_PARTS))
    return policy.model_copy(update={"file_set_size": size})


def _recipients(file_type: FileType, s1sp: str) -> list[str]:
    """Return the parties to which a file of this type is sent (TMAD 5.13, 5.14)."""
    if file_type is FileType.MCF:
        return [Party.VALIDATOR]
    return [s1sp] if file_type is FileType.MGF else [s1sp, Party.DCO]


def _note_workflow(session: Session, order: HandIn, mcf: HandedIn) -> None:
    """Record which workflow an MCF was handed to, so that a later run can resume its set."""
    files = order.files or (order.file,)
    session.add(
        ExternalFileSetRecord(
            header=str(mcf.header), workflow_id=asking_workflow(), key=task_key(), files=files, handed_in=mcf
        )
    )


def _moved_if_in_doubt(home: SmsoHome) -> SmsoHome:
    """Take a hub to be on the DCC's network if the SMSO's record does not say whose it is on.

    The MCF's maker may cut over any home that the MVF passes. One that is only taken to have moved is handed back.
    """
    return home if home.shows_network else home.model_copy(update={"network": Network.DCC})


def _migration(
    home: SmsoHome, smso: str, site: Smets1Installation, file: CommonFile, last: Migration | None, now: datetime
) -> Migration:
    """Make the record of a home in an outside MCF. It has no consents, as no supplier authorised it with us."""
    return Migration(
        chf=home.chf,
        claim=home.chf,
        group=file.group,
        smso=smso,
        day=now.date(),
        state=State.READY,
        priority=False,
        consents=(),
        mpan=home.mpan,
        mprn=home.mprn and home.mprn.lstrip("0"),
        electricity_supplier=home.electricity_supplier,
        gas_supplier=home.gas_supplier,
        site=site,
        combination=combinations.key_of(file.group, site),
        headers=(str(file.header),),
        commissioned_by_dcc=file.commissioned_by_dcc,
        cut_over=home.network is Network.DCC,
        past_no_return=bool(last and last.past_no_return),
    )


class ExternalFileSetActivities:
    """The activities that take in another Requesting Party's files, and cut their homes into parts."""

    def __init__(self, context: RequestingPartyContext) -> None:
        self.context = context

    @party_activity(name="hand_in_file", timeout=Timeout.BULK)
    def hand_in_file(self, order: HandIn) -> HandedIn:
        """Take another Requesting Party's MCF, MGF or MEF, and send it on to its recipients.

        We check it as far as Table 5.9 lets us, so that its sender hears at once. Each recipient checks it again.
        """
        if earlier := self._handed_in_by_earlier_run(order):
            self.context.outbox.send()
            return earlier
        path, now = self.context.services.home.find(order.file), started()
        self.context.confirm_in_service(now)
        with no_retry_of_bad_input():
            try:
                file = authenticate_file(content := read_bytes(path), self.context.reference.lists().repository, now)
            except StepFailed as failure:
                raise InputError(f"{path}: refused at step {failure}.") from failure
        wanted = (FileType.MGF, FileType.MEF) if order.header else (FileType.MCF,)
        if file.file_type not in wanted or order.header not in (None, file.header):
            raise bad_input(
                f"{path}: this must be an {' or '.join(wanted)}{f' of {order.header}' if order.header else ''}."
            )
        handed_in = HandedIn(
            header=file.header,
            group=file.group,
            name=file.name(),
            homes=len(file.installations),
            commissioned_by_dcc=isinstance(file, CommonFile) and file.commissioned_by_dcc,
            policy=_with_room_for(len(file.installations), self.context.policy),
        )
        with self.context.database.write() as session:
            if session.scalar(select(Outgoing.id).where(Outgoing.key == task_key())) is None:
                if isinstance(file, CommonFile):
                    self._confirm_its_maker_may(file, str(path), now)
                    self._adopt(session, file, str(path))
                    _note_workflow(session, order, handed_in)
                self._keep_our_counter_above(session, file)
                recipients = _recipients(file.file_type, self.context.policy.s1sp_for(file.group))
                self.context.outbox.post(session, task_key(), file, file.name(), content, recipients)
        self.context.outbox.send()
        return handed_in

    @party_activity(name="pass_on_validation_file", timeout=Timeout.BULK)
    def pass_on_validation_file(self, header: MigrationHeader) -> int:
        """Send the MVF to the MCF's maker, and return how many homes it passes.

        The maker will then cut homes over, so every other party must have the MVF first.
        """
        with self.context.database.write() as session:
            file = held_file(session, header, ValidationFile)
            outside = session.get_one(ExternalFileSetRecord, str(header))
            if file and (content := outside.validation_file):
                mailbox = requesting_party_mailbox(header.requesting_party)
                self.context.outbox.post(session, f"on MVF {header}", file, file.name(), content, [mailbox])
                outside.validation_file = None
        self.context.outbox.send()
        return len(file.passed) if file else 0

    @party_activity(name="cut_part", timeout=Timeout.BULK)
    def cut_part(self, order: PartOrder) -> FileSetJob | None:
        """Make a file set of the MCF's next few hundred homes, less any that are booked or migrated already.

        Return None if that leaves no home in this part.
        """
        now = started()
        with self.context.database.read() as session:
            if earlier := session.scalar(select(FileSetRecord).where(FileSetRecord.cut_by == task_key())):
                return earlier.job
            file = held_file(
                session, order.header, CommonFile, slice(order.first, order.first + order.policy.file_set_size)
            )
        assert file
        sites = file.installations
        smso = self.context.services.home.settings.smso_of(file.requesting_party, file.group)
        homes = self._to_be_run(order, file, smso, now)
        with self.context.database.write() as session:
            if earlier := session.scalar(select(FileSetRecord).where(FileSetRecord.cut_by == task_key())):
                return earlier.job
            tried, members = booking.latest(session, homes), []
            for site in sites:
                home, last = homes.get(site.chf.id), tried.get(site.chf.id)
                is_taken = last is not None and (last.claim is not None or str(order.header) in last.headers)
                if home and not is_taken:
                    members.append(_migration(home, self._whose(home, smso), site, file, last, now))
            session.add_all(members)
            if not members:
                return None
            policy = order.policy.model_copy(update={"resubmissions": 0})  # Only its maker can give it a new MCF.
            return cutting.make_file_set(session, members, policy, task_key(), now, order.outside, asking_workflow())

    def _whose(self, home: SmsoHome, asked: str) -> str:
        """Return the home's SMSO. Where several share the address that was asked, the record says which.

        A record cannot send its home to another address.
        """
        service_of = self.context.services.home.settings.smso_service
        return home.smso if home.smso in SMSOS and service_of(home.smso) == service_of(asked) else asked

    def _to_be_run(self, order: PartOrder, file: CommonFile, smso: str, now: datetime) -> dict[str, SmsoHome]:
        """Return the SMSO's records of those of the part's homes that need an Installation.

        An MCF may hold more homes than its maker goes on to ask for (TMAD 5.12). Those are left alone. But one that has
        failed validation gets its outcome, and one that may have been cut over is handed back.
        """
        hubs = tuple(file.by_chf)
        with self.context.database.read() as session:
            validation = held_file(session, order.header, ValidationFile, set(hubs))
        passed = validation.passed if validation else set()
        spare = set[str]() if order.outside.failure else passed - self._requested(order, file, now)
        homes = self.context.describe(hubs, now, smso)
        for chf in passed - spare - homes.keys():
            homes[chf] = missing_record(chf)
        for chf in passed & homes.keys():
            homes[chf] = _moved_if_in_doubt(homes[chf])
        return {chf: home for chf, home in homes.items() if chf not in spare or home.network is Network.DCC}

    def _requested(self, order: PartOrder, file: CommonFile, now: datetime) -> set[str]:
        """Ask the S1SP which of these homes the MCF's maker has gone on to ask for."""
        asked = calls.HomesOfSet(header=order.header, homes=tuple(file.by_chf))
        return set(self.context.ask(calls.REQUESTED.at(order.policy.s1sp_for(file.group)), asked, now).ids)

    def _handed_in_by_earlier_run(self, order: HandIn) -> HandedIn | None:
        """Return the MCF that this workflow handed in before it was reset or terminated, if it did.

        Its file may be gone, and is not needed.
        """
        theirs = select(ExternalFileSetRecord).where(
            ExternalFileSetRecord.workflow_id == asking_workflow(), ExternalFileSetRecord.key != task_key()
        )
        with self.context.database.read() as session:
            same = [each for each in session.scalars(theirs) if each.files == order.files]
            unfinished = [each for each in same if session.get(ClosedSet, each.header) is None]
        if unfinished:
            return unfinished[-1].handed_in.model_copy(update={"taken_up": True})
        if same and order.after_reset:
            return same[-1].handed_in.model_copy(update={"taken_up": True, "ended": True})
        return None

    def _confirm_its_maker_may(self, file: CommonFile, source: str, now: datetime) -> None:
        """Refuse an MCF whose maker does not serve its group, or has been decommissioned (TMAD 3.1(e), 7.6)."""
        maker = self.context.services.home.settings.requesting_parties.get(file.requesting_party)
        if maker and maker.groups and file.group not in maker.groups:
            raise bad_input(f"{source}: {file.requesting_party} is not a Requesting Party of group {file.group}.")
        if maker and maker.decommissioning_date and now.date() > maker.decommissioning_date:
            raise bad_input(f"{source}: the decommissioning date of {file.requesting_party} has passed.")

    def _adopt(self, session: Session, file: CommonFile, source: str) -> None:
        """Hold the MCF, or refuse it if its Migration Header has been used."""
        header = str(file.header)
        if session.get(ClosedSet, header) or session.scalar(
            select(Outgoing.id).where(Outgoing.header == header).limit(1)
        ):
            raise bad_input(f"{source}: the Migration Header {header} has been used. Make an MCF with a new counter.")
        keep_file(session, file, started())

    def _keep_our_counter_above(self, session: Session, file: AnyFile) -> None:
        """Raise our counter to the file's if it was made under our own ID, so that we do not use that counter again."""
        if file.creator == self.context.own_id:
            ours = session.get(Counter, file.file_type)
            session.merge(Counter(name=file.file_type, value=max(file.own_counter, ours.value if ours else 0)))
