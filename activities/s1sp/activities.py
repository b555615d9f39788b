"""The S1SP itself: its activities in a migration and a rollback, and the calls that it answers."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

from sqlalchemy import select
from sqlalchemy.orm import Session

from activities.common.attempts import retried_if
from activities.common.declaration import Timeout, party_activity
from activities.common.file_party import FilePartyActivities, confirm_one_supplier, confirm_structure, held_file
from activities.common.held_files import forget_content, held_hubs
from activities.common.inbox import Arrival
from activities.common.party import started, task_key
from activities.common.reports import deliver
from activities.s1sp.duis.firmware import Firmware
from activities.s1sp.duis.service import RequestService
from activities.s1sp.duis.vending import UtrnVendor
from activities.s1sp.keys.activities import KeyUpkeepActivities
from activities.s1sp.keys.retirement import KeyRetirementActivities
from activities.s1sp.migration import appendix_a, appendix_b
from activities.s1sp.migration.enrolment import INSTALL, Enrolment
from activities.s1sp.migration.enrolment import Procedure as Procedure
from activities.s1sp.migration.examination import examine
from activities.s1sp.migration.viability import Entries, decrypt
from activities.s1sp.reports import REPORTS
from activities.s1sp.session.home_session import HomeSession, attempt_at_home
from activities.s1sp.session.keyring import Keyring, keyring_of, seal, take_over, unseal
from domain.causes import Cause
from domain.checks import FailedCheck, StepFailed
from domain.devices import Network
from domain.errors import InputError
from domain.groups import GROUPS, USUAL_SMSO, Family
from domain.identifiers import MigrationHeader
from domain.outcomes import Failure
from domain.parties import FileType, Party, label_of
from domain.reason_codes import code_for_step
from domain.recovery import Examination
from schemas import workflow_types
from schemas.migration_files.credentials import EncryptedEntry, HubDetails
from schemas.migration_files.files import (
    CommonFile,
    EncryptedFile,
    GroupFile,
    ReportEntry,
    S1spCommissioningFile,
    ValidationFile,
)
from schemas.payloads.activities import (
    Enrolling,
    HomeTask,
    Issued,
    ReportLine,
    ReportOrder,
    ReportTask,
    SetTask,
    StepResult,
    Verdicts,
)
from schemas.payloads.resume import KeysStanding
from schemas.payloads.workflows import RenewalJob
from schemas.rpc import calls
from security.channel import Handler, Refused
from security.encryption import DecryptionError
from security.vault import KeyNotHere
from storage.reference import transport_name
from storage.tables.s1sp import HomeKeys, SetRecord, WanTest

_UNDO: Mapping[Family, Procedure] = {Family.DLMS: appendix_a.undo, Family.TLS: appendix_b.undo}


class S1sp(FilePartyActivities):
    """The party that holds each home's keys and works on its devices: in the migration, in a rollback, and
    afterwards.
    """

    party = Party.S1SP
    receives = (FileType.MCF, FileType.MVF, FileType.MGF, FileType.MEF)

    @property
    def activity_groups(self) -> Sequence[object]:
        """The migration's activities are this class's own. Those that look after keys afterwards are in `keys/`."""
        return [self, KeyUpkeepActivities(self), KeyRetirementActivities(self)]

    @property
    def handlers(self) -> list[Handler[Any, Any]]:
        """The calls from other parties that this S1SP answers."""
        hubs = self.services.home.settings.hubs_at_once_for_users
        return [
            Handler(calls.REQUESTED.at(self.name), self._requested),
            Handler(calls.SERVE.at(self.name), RequestService(self).serve, hubs),
            Handler(calls.SERVE_COMMISSIONING.at(self.name), RequestService(self).serve),
            Handler(calls.COLLECT_ALERTS.at(self.name), RequestService(self).collect_alerts, hubs),
            Handler(calls.TRANSFER_IMAGE.at(self.name), Firmware(self).transfer, hubs),
            Handler(calls.FORGET_IMAGE.at(self.name), Firmware(self).forget),
            Handler(calls.VEND_FOR_SMSO.at(self.name), UtrnVendor(self).vend),
        ]

    def confirm_keys(self) -> None:
        """Refuse to start if the database is behind the journal, or was sealed with another storage key."""
        self._confirm_not_behind_journal()
        with self.database.read() as session:
            try:
                unseal(session.scalar(select(HomeKeys).where(HomeKeys.sealed.is_not(None)).limit(1)), self.keys.vault)
            except (DecryptionError, KeyNotHere) as error:
                problem = "storage key is not the one that its database was sealed with"
                raise InputError(f"The {label_of(self.name)}'s {problem}.") from error

    def _confirm_not_behind_journal(self) -> None:
        """Refuse to start if the database is older than the journal.

        The S1SP would then send keys that the devices no longer have, under counters that it has used.
        """
        entries = list(self.journal.rows(HomeKeys, last_hour_only=True))
        with self.database.read() as session:
            for entry in entries:
                stored = session.get(HomeKeys, entry.chf)
                if stored is None or stored.visits < entry.visits:
                    advice = "Stop every worker, and run `smets1 reconcile`."
                    raise InputError(f"The database of the {label_of(self.name)} is behind its journal. {advice}")

    def admit(self, session: Session, arrival: Arrival) -> None:
        """Make the S1SP's own checks on a file that has arrived (TMAD 5.23 for an MEF), and hold it. Raises
        StepFailed.
        """
        file, group, lists = arrival.file, GROUPS[arrival.file.group], self.reference.lists()
        if isinstance(file, CommonFile):
            confirm_one_supplier(file, lists)
            by_dcc, suppliers = file.commissioned_by_dcc, lists.suppliers_of(file.installations)
            session.merge(SetRecord(header=str(file.header), commissioned_by_dcc=by_dcc, suppliers=suppliers))
        if isinstance(file, EncryptedFile):
            confirm_structure(file)
            for entry in file.installations:
                decrypt(entry, group, self.keys.decrypter)
            used = {entry.for_s1sp.key_identifier for entry in file.installations if entry.for_s1sp}
            if problem := lists.transport_keys(transport_name(self.name)).misuse(used, file.group, arrival.now.date()):
                raise StepFailed("5.23(a)", problem)
        self.hold(session, arrival, group.s1sp_file_set)

    @party_activity(name="validate_file_set", timeout=Timeout.BULK)
    def validate_file_set(self, task: SetTask) -> Verdicts:
        """Check homes against Table 5.25, and return each one's failed checks.

        Each S1SP Viable Installation that is still to be migrated gets a keyring.
        """
        header = task.header
        with self.database.write() as session:
            record = session.get_one(SetRecord, str(header))
            verdicts, asked = dict(record.verdicts.homes) if record.verdicts else {}, set(task.homes)
            if not asked <= verdicts.keys():
                entries = _entries(session, header, asked - verdicts.keys())
                verdicts |= {chf: self._admit_home(session, each) for chf, each in dict(entries).items()}
                record.verdicts = Verdicts(homes=verdicts)
                wanted = held_hubs(session, header, GroupFile) or held_hubs(session, header, EncryptedFile)
                if wanted <= verdicts.keys():
                    # A home's keys now stand in one place, so that deleting them there deletes them.
                    forget_content(session, header, FileType.MEF)
            return Verdicts(homes={chf: verdicts[chf] for chf in task.homes if chf in verdicts})

    @party_activity(name="report_unviable_homes", timeout=Timeout.BULK)
    def report_unviable_homes(self, header: MigrationHeader) -> Issued | None:
        """Issue an SCF for the homes that fail step 5.25.1.1 or 5.25.1.2, as they have no Installation to
        report them.
        """
        with self.database.write() as session:
            entries = _entries(session, header)
            failures = {chf: failure for chf, each in entries if (failure := each.failure_in_common_files())}
            if not failures:
                return None
            lines = tuple(ReportLine(chf=chf, failed=(failure,)) for chf, failure in failures.items())
            issued = self._issue_scf(session, ReportOrder(header=header, group=entries[0][1].group, lines=lines))
        self.outbox.send()
        return issued

    def _requested(self, asked: calls.HomesOfSet, now: datetime) -> calls.DeviceIds:
        """Return those of the homes that the MGF, or in group DA the MEF, asks us to migrate."""
        with self.database.read() as session:
            record = session.get(SetRecord, str(asked.header))
            judged = record.verdicts.homes.keys() if record and record.verdicts else set()
            requested = {chf for chf, _ in _entries(session, asked.header, set(asked.homes))} | judged
        return calls.DeviceIds(ids=tuple(chf for chf in asked.homes if chf in requested))

    @party_activity(name="check_devices", timeout=Timeout.DEVICES)
    def check_devices(self, task: HomeTask) -> StepResult:
        """Check a DA home's devices while it is still on its SMSO's network (Table 16.9).

        The failures are the Requesting Party's to report, each under its own code (MEHRS 2.4.2).
        """
        done = self._attempt(task, INSTALL[GROUPS[task.group].family], Network.SMSO)
        if done.failure is None:
            return done
        failure = Failure(checks=done.failure.checks, reason_code=code_for_step(done.failure.checks[0]))
        return StepResult(at=done.at, failure=failure)

    @retried_if(lambda done: done.reason_to_retry)
    @party_activity(name="test_wan", timeout=Timeout.DEVICES)
    def test_wan(self, task: HomeTask) -> StepResult:
        """Make one attempt to reach the hub on the DCC's network, and go on to any stages in `task.then`."""
        return Enrolment(self, task).run(Enrolling.WAN_TEST)

    @party_activity(name="look_at_keys", timeout=Timeout.CALLS)
    def look_at_keys(self, task: HomeTask) -> KeysStanding:
        """Return how far a home's keyring shows it to have come, for a run that resumes the home.

        From now on an earlier run's activity can store, and so send, no key.
        """
        chf = task.home.chf
        with self.database.write() as session:
            ring = unseal(take_over(session, chf), self.keys.vault)
        if ring is None:
            return KeysStanding()
        viable = ring.header is not None and ring.header == task.header
        hub_added = viable and self._is_in_inventory(chf, started())
        return KeysStanding(
            viable=viable, hub_added=hub_added, past_no_return=ring.past_no_return or hub_added, prepay=ring.prepay
        )

    @party_activity(name="deliver_wan_audit", timeout=Timeout.BULK)
    def deliver_wan_audit(self, task: ReportTask) -> int:
        """Deliver the report of each hub's WAN test (MEHRS 2.6.2)."""
        return deliver(self, REPORTS["wan-audit"], task)

    @party_activity(name="install_devices", timeout=Timeout.DEVICES)
    def install_devices(self, task: HomeTask) -> StepResult:
        """Check a home's devices and prove their keys, and go on to any stages in `task.then`."""
        return Enrolment(self, task).run(Enrolling.INSTALL)

    @party_activity(name="secure_devices", timeout=Timeout.DEVICES)
    def secure_devices(self, task: HomeTask) -> StepResult:
        """Change a home's keys as its group requires, and go on to any stages in `task.then`."""
        return Enrolment(self, task).run(Enrolling.SECURE)

    @party_activity(name="commission_hub", timeout=Timeout.CALLS)
    def commission_hub(self, task: HomeTask) -> StepResult:
        """Add a home's hub to the inventory, after which the home cannot go back to its SMSO."""
        return Enrolment(self, task).run(Enrolling.COMMISSION_HUB)

    @party_activity(name="examine_devices", timeout=Timeout.DEVICES)
    def examine_devices(self, task: HomeTask) -> Examination:
        """Ask a home's devices whose keys they accept, and the DSP whether it has the hub. No device is changed."""
        now, chf = started(), task.home.chf
        home_session = HomeSession(self, chf, task.group, now, Network.DCC)
        home_session.ring.recorded_smso = task.home.smso or home_session.ring.recorded_smso
        try:
            found = examine(home_session)
        finally:
            home_session.hang_up()
        in_inventory = home_session.ring.commissioned or self._is_in_inventory(chf, now)
        return found.model_copy(update={"in_inventory": in_inventory and home_session.ring.hub is not None})

    @party_activity(name="confirm_way_back", timeout=Timeout.DEVICES)
    def confirm_way_back(self, task: HomeTask) -> StepResult:
        """Examine a home, and if it can still go back to its SMSO, clear the keyring's marks that say otherwise.

        The devices are believed over the keyring, as a DA meter may have ignored its rotation.
        """
        now = started()
        if why_not := self.examine_devices(task).why_not_back:
            return StepResult(at=now, failure=Failure.at(GROUPS[task.group].sim_back_step, why_not, "MA115"))
        with self.database.write() as session:
            row = take_over(session, task.home.chf)
            if ring := unseal(row, self.keys.vault):
                ring.past_no_return = False
                for device in ring.devices.values():
                    device.pending_rotation = False
                seal(row, ring, self.keys.vault)
        return StepResult(at=now)

    @party_activity(name="release_closed_hub", timeout=Timeout.DEVICES)
    def release_closed_hub(self, task: HomeTask) -> StepResult:
        """Hand a home back if its hub admits only its SMSO, and say whether it is now on the SMSO's network.

        Only its SMSO can open a hub that has been given the SMSO's certificate, and only on its own network.
        """
        found = self.examine_devices(task)
        if found.admits != "smso" or found.network is Network.SMSO:
            return StepResult(at=started(), handed_back=found.network is Network.SMSO)
        done = self.hand_back(task)
        return done.model_copy(update={"handed_back": not (done.failure or done.past_no_return)})

    @party_activity(name="take_new_header", timeout=Timeout.CALLS)
    def take_new_header(self, task: SetTask) -> None:
        """Record a new file set for homes whose hubs are in the inventory already, so that their SCF can be issued.

        Their new MCF is not sent to us.
        """
        rings = filter(None, map(self._keyring, task.homes))
        with self.database.write() as session:
            earlier = filter(None, [session.get(SetRecord, str(ring.header)) for ring in rings])
            suppliers = list(dict.fromkeys(supplier for each in earlier for supplier in each.suppliers))
            session.merge(SetRecord(header=str(task.header), commissioned_by_dcc=True, suppliers=suppliers))

    @retried_if(lambda done: done.reason_to_retry)
    @party_activity(name="restore_devices", timeout=Timeout.DEVICES)
    def restore_devices(self, task: HomeTask) -> StepResult:
        """Make one attempt to undo our changes to a home's devices, unless it is past the point of no return."""
        return self._too_late(task) or self._attempt(task, _UNDO[GROUPS[task.group].family])

    @retried_if(lambda done: done.reason_to_retry)
    @party_activity(name="hand_back", timeout=Timeout.CALLS)
    def hand_back(self, task: HomeTask) -> StepResult:
        """Ask the SMSO to take a home back onto its network, unless it is past the point of no return."""
        if too_late := self._too_late(task):
            return too_late
        try:
            self.ask_smso(
                task.home.smso or USUAL_SMSO[task.group], calls.HAND_BACK, calls.Hub(chf=task.home.chf), started()
            )
        except Refused as refusal:
            failure = Failure.at(GROUPS[task.group].sim_back_step, str(refusal), "MA121", cause=Cause.SMSO_REFUSED)
            return StepResult(at=started(), failure=failure, try_again=True)
        return StepResult(at=started())

    @party_activity(name="delete_keys", timeout=Timeout.CALLS)
    def delete_keys(self, task: HomeTask) -> StepResult:
        """Delete a failed home's keys (TMAD 12.10.2, 15.10.2), unless one may be the only copy of a device's key."""
        with self.database.write(task.home.chf) as session:
            row = take_over(session, task.home.chf)
            ring = unseal(row, self.keys.vault)
            if ring and (ring.past_no_return or any(each.holds_only_copy for each in ring.devices.values())):
                detail = "a device may have a new key that its SMSO lacks, so the S1SP has kept its keys"
                return StepResult(
                    at=started(), failure=Failure.at(GROUPS[task.group].delete_keys_step, detail, "MA115")
                )
            row.sealed = None
        self.journal.add_row(row, row.visits, 0)
        return StepResult(at=started())

    @party_activity(name="issue_commissioning_file", timeout=Timeout.CALLS)
    def issue_commissioning_file(self, order: ReportOrder) -> Issued:
        """Issue the SCF for some homes, and start a KeyRenewal for those that have migrated with their MEF's keys."""
        with self.database.write() as session:
            issued = self._issue_scf(session, order)
        self.outbox.send()
        if GROUPS[order.group].keeps_mef_keys and (homes := tuple(each.chf for each in order.lines if not each.failed)):
            job = RenewalJob(homes=homes, migrated_at=started(), policy=self.policy, s1sp=self.name)
            self.services.start_workflow(workflow_types.KEY_RENEWAL, job, f"key-renewal-{order.header}-{homes[0]}")
        return issued

    def _issue_scf(self, session: Session, order: ReportOrder) -> Issued:
        """Put an SCF in the outbox, for the Requesting Party and for the Commissioning Party or the suppliers."""
        entries = tuple(ReportEntry.of(line.chf, line.failed, line.prepay) for line in order.lines)

        def make(us: str, counter: int) -> S1spCommissioningFile:
            return S1spCommissioningFile(
                **dict(order.header), group=order.group, reporting_party=us, counter=counter, installations=entries
            )

        record = session.get_one(SetRecord, str(order.header))
        by_dcc, suppliers = record.commissioned_by_dcc, record.suppliers
        parties = [Party.REQUESTING_PARTY, *([Party.COMMISSIONING_PARTY] if by_dcc else [])]
        signifier = suppliers[0] if suppliers else ""
        return self.outbox.issue(
            session, task_key(), FileType.SCF, make, parties, [] if by_dcc else suppliers, signifier
        )

    def _admit_home(self, session: Session, entries: Entries) -> tuple[FailedCheck, ...]:
        """Store a viable home's keyring, keeping what an earlier try left, or return the check that it fails."""
        try:
            ring = entries.keyring(self.keys.decrypter)
        except StepFailed as failure:
            return (failure.check,)
        row = take_over(session, ring.chf)
        if earlier := unseal(row, self.keys.vault):
            if earlier.commissioned:
                return (FailedCheck(step="5.25.1.2", detail="the S1SP has already commissioned this CHF"),)
            ring.carry_over(earlier)
        seal(row, ring, self.keys.vault)
        if GROUPS[ring.group].wan_test and entries.site:
            session.add(
                WanTest(
                    header=str(entries.header),
                    chf=ring.chf,
                    suppliers=self.reference.lists().suppliers_of([entries.site]),
                )
            )
        return ()

    def _attempt(self, task: HomeTask, procedure: Procedure, network: Network = Network.DCC) -> StepResult:
        """Run a procedure on the devices of the task's home."""
        return attempt_at_home(self, task.home.chf, task.group, procedure, network, task.home.smso)

    def _is_in_inventory(self, chf: str, now: datetime) -> bool:
        return chf in self.ask(calls.IN_INVENTORY, calls.DeviceIds(ids=(chf,)), now).ids

    def _too_late(self, task: HomeTask) -> StepResult | None:
        """Return the result that refuses a rollback, if the home is past the point of no return.

        It is the keyring that decides, as a workflow that was terminated may have secured the home.
        """
        ring = self._keyring(task.home.chf)
        return StepResult(at=started(), past_no_return=True) if ring and ring.past_no_return else None

    def _keyring(self, chf: str) -> Keyring | None:
        return keyring_of(self, chf)


def _entries(session: Session, header: MigrationHeader, only: set[str] | None = None) -> list[tuple[str, Entries]]:
    """Return what a set's files say of each home that we are asked to migrate, or nothing if a file is missing."""
    common, validation = held_file(session, header, CommonFile, only), held_file(session, header, ValidationFile, only)
    group_file, encrypted = held_file(session, header, GroupFile, only), held_file(session, header, EncryptedFile, only)
    if not (common and validation and encrypted):
        return []
    sites, passed = common.by_chf, validation.passed
    secrets = {entry.chf: entry for entry in encrypted.installations}
    hubs = {entry.chf: entry.hub for entry in group_file.installations} if group_file else dict.fromkeys(secrets)
    return [
        (
            chf,
            Entries(
                header=header,
                group=common.group,
                site=sites.get(chf),
                validated=chf in passed,
                hub=hub or HubDetails(),
                encrypted=secrets.get(chf) or EncryptedEntry(chf=chf),
            ),
        )
        for chf, hub in hubs.items()
    ]
