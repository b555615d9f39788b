"""Issuing a file set's MCF, MGF and MEF, and reading its MVF."""

from sqlalchemy import select
from sqlalchemy.orm import Session

from activities.common.declaration import Timeout, party_activity
from activities.common.held_files import held_file
from activities.common.party import bad_input, started, task_key
from activities.requesting_party.checks.entries import fit_entries
from activities.requesting_party.context import RequestingPartyContext
from activities.requesting_party.file_sets.tries import header_of
from domain.parties import FileType, Party
from domain.recovery import Mode
from schemas.migration_files.files import AnyFile, EncryptedFile, GroupFile, ValidationFile
from schemas.payloads.activities import CommonFileOrder, FailedSteps, GroupFileOrder, Issued, SetTask
from schemas.payloads.reconciliation import Described
from schemas.rpc import calls
from storage.tables.mail import Outgoing
from storage.tables.requesting_party import FileSetRecord, Migration


def _earlier_common_file(session: Session, number: int) -> Issued | None:
    """Return the MCF that has been issued for this file set, if there is one."""
    job = session.scalar(select(FileSetRecord.job).where(FileSetRecord.number == number))
    header = header_of(session, job) if job else None
    if header is None:
        return None
    names = select(Outgoing.name).where(Outgoing.header == str(header)).order_by(Outgoing.id)
    return Issued(header=header, name=session.scalars(names.limit(1)).one())


class MigrationFileActivities:
    """The activities that issue the files of our own file sets, and that read the validator's answer."""

    def __init__(self, context: RequestingPartyContext) -> None:
        self.context = context

    @party_activity(name="issue_common_file", timeout=Timeout.CALLS)
    def issue_common_file(self, order: CommonFileOrder) -> Issued:
        """Issue and send the file set's MCF. A file set has only one, whichever run asks for it."""
        with self.context.database.write() as session:
            issued = _earlier_common_file(session, order.file_set) or self._new_common_file(session, order)
        self.context.outbox.send()
        return issued

    @party_activity(name="read_validation_file", timeout=Timeout.CALLS)
    def read_validation_file(self, task: SetTask) -> FailedSteps:
        """Return the steps of Table 5.10 that each of these homes has failed, from the MVF that we hold."""
        with self.context.database.read() as session:
            file = held_file(session, task.header, ValidationFile, set(task.homes))
        entries = file.installations if file else ()
        return FailedSteps(
            homes={entry.chf: tuple(dict.fromkeys(each.step for each in entry.failed)) for entry in entries}
        )

    @party_activity(name="issue_group_file", timeout=Timeout.CALLS)
    def issue_group_file(self, order: GroupFileOrder) -> Issued:
        """Issue and send the MGF or the MEF, with entries from the SMSO.

        What is in the MEF is encrypted by the SMSO, and we cannot read it (TMAD 11.1).
        """
        common = {**dict(order.header), "group": order.group}
        s1sp = self.context.policy.s1sp_for(order.group)
        asked = {smso: calls.DeviceIds(ids=tuple(chfs)) for smso, chfs in self.context.by_smso(order.homes).items()}
        file: AnyFile
        if order.file_type is FileType.MGF:
            hubs = (self.context.ask_smso(smso, calls.GROUP_ENTRIES, ids, started()) for smso, ids in asked.items())
            entries = fit_entries([entry for each in hubs for entry in each.entries], set(order.homes))
            file, parties = GroupFile(**common, counter=0, installations=entries), [s1sp]
        else:
            keys = (self.context.ask_smso(smso, calls.ENCRYPTED_ENTRIES, ids, started()) for smso, ids in asked.items())
            secrets = fit_entries([entry for each in keys for entry in each.entries], set(order.homes))
            file, parties = EncryptedFile(**common, counter=0, installations=secrets), [s1sp, Party.DCO]
        with self.context.database.write() as session:
            issued = self.context.outbox.issue(
                session,
                task_key(),
                order.file_type,
                lambda _, count: file.model_copy(update={"counter": count}),
                parties,
            )
        self.context.outbox.send()
        return issued

    def _new_common_file(self, session: Session, order: CommonFileOrder) -> Issued:
        """Put a new MCF in the outbox, and record its Migration Header on each of its homes."""
        members = select(Migration).where(Migration.file_set == order.file_set, Migration.chf.in_(order.homes))
        homes = session.scalars(members.order_by(Migration.id)).all()
        if not homes:
            raise bad_input(f"The Requesting Party has cut no file set {order.file_set}. Start an Authorisation.")
        sites, first = [each.site for each in homes if each.site], homes[0]
        # Step 5.10.4 would refuse a hub that is in the inventory, and its home has passed Table 5.10 before.
        mailbox = Party.COMMISSIONING_PARTY if first.recovery is Mode.FINISH else Party.VALIDATOR
        issued = self.context.issue_mcf(session, task_key(), first.group, first.commissioned_by_dcc, sites, mailbox)
        for each in homes:
            each.headers = (*each.headers, str(issued.header))
        self.context.journal.add(Described(sites=tuple(sites)), str(issued.header))
        return issued
