"""The part of `smets1 reconcile` that is done while no worker runs. It can be run again at any point."""

from contextlib import ExitStack, closing
from datetime import datetime

from sqlalchemy import delete, select, update
from sqlalchemy.orm import Session
from temporalio.client import Client
from temporalio.service import RPCError, RPCStatusCode

from domain.model import Value
from domain.parties import WORKFLOW_TASK_QUEUE, FileType, Party
from operations.reconciliation import journals
from operations.reconciliation.homes import HomeReconciler
from schemas.migration_files.files import FileName
from schemas.payloads.workflows import AFTER_A_RESTORE
from storage.exchange import Exchange
from storage.journal import Journal, confirm_kinds_are_known
from storage.parties import open_database
from storage.reference import Reference
from storage.state_folder import StateFolder
from storage.tables import commissioning_party, dco
from storage.tables.mail import ClosedSet, HeldEntry, HeldFile, Outgoing
from storage.tables.requesting_party import ExternalFileSetRecord, FileSetRecord

_CANNOT_GO_ON = ("MigrationDay", "FileSet", "Installation", "Recovery", "KeyRenewal", "Reconciliation")
"""The workflows that are terminated after a restore, as their histories may be behind the records or ahead."""
_OF_A_SET = (FileType.MCF, FileType.MVF, FileType.MGF, FileType.MEF)


class Found(Value):
    """The counts of what `reconcile_records` took from the journals, and of the homes that it found unfinished."""

    keyrings_from_the_journal: int
    requests_from_the_journal: int
    homes_under_way: int
    homes_not_whole: int


async def end_workflows(client: Client) -> int:
    """Terminate the running workflows that cannot go on after a restore, and return how many there were."""
    kinds = ", ".join(f"'{each}'" for each in _CANNOT_GO_ON)
    query = f"ExecutionStatus = 'Running' AND TaskQueue = '{WORKFLOW_TASK_QUEUE}' AND WorkflowType IN ({kinds})"
    running = [each async for each in client.list_workflows(query)]
    for each in running:
        try:
            await client.get_workflow_handle(each.id).terminate(reason=AFTER_A_RESTORE)
        except RPCError as error:
            if error.status is not RPCStatusCode.NOT_FOUND:  # Or it had ended, and the list did not yet know.
                raise
    return len(running)


def reconcile_records(home: StateFolder, now: datetime) -> Found:
    """Bring the databases up to their journals, correct unfinished homes, raise counters and close open file sets."""
    confirm_kinds_are_known(home)
    s1sps = home.settings.policy.s1sps
    filing = (Party.REQUESTING_PARTY, Party.VALIDATOR, *s1sps, Party.DCO, Party.COMMISSIONING_PARTY)
    with ExitStack() as stack:
        stack.callback((reference := Reference(home)).database.close)
        databases = {name: stack.enter_context(closing(open_database(home, name))) for name in (*filing, Party.DSP)}
        sessions = {name: stack.enter_context(each.write()) for name, each in databases.items()}
        hubs = {chf for name in s1sps for chf in journals.catch_up_s1sp(sessions[name], Journal(home, name))}
        journals.catch_up_dco(sessions[Party.DCO], Journal(home, Party.DCO))
        requests = journals.catch_up_dsp(sessions[Party.DSP], Journal(home, Party.DSP))
        requesting, commissioning = sessions[Party.REQUESTING_PARTY], sessions[Party.COMMISSIONING_PARTY]
        homes = HomeReconciler(requesting, commissioning, sessions[Party.DSP], reference.lists(), now)
        not_whole, under_way = homes.reopen_the_unfinished(), homes.book_again_those_under_way()
        homes.align_the_forgotten(Journal(home, Party.REQUESTING_PARTY))
        homes.align_requests(hubs)
        for name in filing:
            journals.raise_counters(sessions[name])
            _close_file_sets(sessions[name], Exchange(home), name, now)
        _drop_what_the_sets_held(sessions)
    return Found(
        keyrings_from_the_journal=len(hubs),
        requests_from_the_journal=requests,
        homes_under_way=under_way,
        homes_not_whole=not_whole,
    )


def _close_file_sets(session: Session, exchange: Exchange, party: str, now: datetime) -> None:
    """Close every file set that the party holds, and drop its files. Each of their homes gets a new file set.

    An SCF or a COF that is still to be sent is kept.
    """
    for header in session.scalars(select(HeldFile.header).distinct()).all():
        session.merge(ClosedSet(header=header, closed_at=now))
    session.execute(delete(HeldFile))
    session.execute(delete(HeldEntry))
    for each in session.scalars(select(Outgoing).where(~Outgoing.sent)):
        if _is_of_a_set(each.name):
            each.sent, each.content = True, None
    for waiting in exchange.waiting(party):
        if _is_of_a_set(waiting.name) or party == Party.COMMISSIONING_PARTY:
            exchange.remove(waiting)


def _drop_what_the_sets_held(sessions: dict[str, Session]) -> None:
    requesting = sessions[Party.REQUESTING_PARTY]
    requesting.execute(update(FileSetRecord).where(~FileSetRecord.finished).values(finished=True))
    requesting.execute(
        delete(ExternalFileSetRecord).where(ExternalFileSetRecord.header.not_in(select(ClosedSet.header)))
    )
    sessions[Party.COMMISSIONING_PARTY].execute(delete(commissioning_party.McfHome))
    sessions[Party.DCO].execute(delete(dco.MefDetails).where(~dco.MefDetails.used))
    sessions[Party.DCO].execute(delete(dco.Custody))


def _is_of_a_set(name: str) -> bool:
    parsed = FileName.parse(name)
    return parsed is not None and parsed.file_type in _OF_A_SET
