"""What the S1SP lends to a request's definition, and how a critical command takes effect exactly once."""

from collections.abc import Callable
from datetime import timedelta

from sqlalchemy import delete, select

from activities.common.party import PartyActivities
from activities.duis.request_checks import Rejected, RequestCase, require
from activities.s1sp.duis.request_session import RequestSession
from activities.s1sp.duis.vending import UtrnVendor
from activities.s1sp.session.keyring import Keyring
from devices.drivers import metering, operations
from devices.drivers.dlms import DlmsSession
from devices.drivers.link import TRIES, DeviceRefusal, Silence, Unconfirmed
from devices.drivers.metering import NO_ARGUMENT
from devices.protocols import objects
from devices.protocols.axdr import Data
from domain.device_events import DeviceEvent
from domain.devices import Association, DeviceType
from domain.groups import GROUPS, Family
from schemas.rpc import calls
from security.channel import Refused
from storage.reference import DCO_PACKAGES
from storage.tables.s1sp import NOT_OBEYED, PROOF_LOST, CommandRecord

_LONGEST_CALL = timedelta(seconds=100)
"""How long one request may go on. The DSP waits for two minutes."""


class RequestCall(RequestSession):
    """The session for one request. It is the `DeviceCall` that the request's definition is given."""

    def __init__(self, station: PartyActivities, ring: Keyring, case: RequestCase, signed_request: bytes) -> None:
        super().__init__(station, ring, case.devices, case.header.target, case.now)
        self.case, self._signed_request = case, signed_request
        self._entries = 0
        self.may_have_acted = False
        """Whether the device may have obeyed, so that nobody can be told that it has not."""

    @property
    def can_make_utrns(self) -> bool:
        """Whether the S1SP has a key with which to make UTRNs for the target."""
        return UtrnVendor(self.s1sp).has_key(self.ring, self.case.header.target)

    def keep_to_time(self) -> None:
        """Raise Silence if the DSP will not wait much longer."""
        if self.elapsed > _LONGEST_CALL:
            raise Silence("the device is too slow for a request of this size")

    def authority_to_activate(self) -> Data:
        """Return the DCO's authority to activate firmware, if the target needs it.

        TMAD Table B6 gives an ESME of EA or EB the DCO's key.
        """
        if GROUPS[self.ring.group].family is not Family.TLS or self._kind is not DeviceType.ESME:
            return NO_ARGUMENT
        try:
            given = self.s1sp.ask(calls.AUTHORISE_ACTIVATION, calls.Activation(xml=self._signed_request), self.now)
        except Refused as refusal:
            raise Rejected("S1FW2") from refusal
        return self.case.lists.published(DCO_PACKAGES), given.signature

    def once(
        self,
        proof: DeviceEvent,
        command: Callable[[DlmsSession], object],
        association: Association = Association.MANAGEMENT,
    ) -> None:
        """Have a command take effect exactly once. `proof` is the event that the device logs when it does.

        The number of the device's last event is on the disk before the command is sent. After a lost reply or a crash,
        the events since then show whether it obeyed. No other command is sent to the device until that is settled, so
        the proof can be no other's.
        """
        for _ in range(TRIES):
            if self._is_done():
                return
            device = self.open(association)
            self._settle_doubts(device)
            if not self._is_done():
                self._refuse_replay(proof)
                self._send(proof, command, device)
        if not self._is_done():
            raise Silence("the device did not answer")

    def _is_done(self) -> bool:
        """Return whether the device is known to have obeyed this request. Raise Silence if that can never be known."""
        with self.s1sp.database.read() as session:
            sent = session.get(CommandRecord, self.case.header.id)
        self.may_have_acted = sent is not None
        if sent and sent.proof == PROOF_LOST:
            raise Silence("the device's log no longer shows whether it obeyed")
        return sent is not None and sent.is_done

    def _refuse_replay(self, proof: DeviceEvent) -> None:
        """Refuse a counter that is not above all of this sender's that the device has obeyed (SRPD 16.1(d), 6.1(m)).

        Each variant has a proof of its own, so only commands of the same variant count.
        """
        header = self.case.header
        obeyed = select(CommandRecord.request_id).filter_by(device_id=header.target, proof=proof.value, is_done=True)
        with self.s1sp.database.read() as session:
            ids = session.scalars(obeyed.where(CommandRecord.request_id.startswith(header.originator))).all()
        counters = (int(each.rpartition(":")[2]) for each in ids)
        require(all(each < header.counter for each in counters), "E63")

    def _settle_doubts(self, device: DlmsSession) -> None:
        """Find out from the device's log whether it obeyed each command that had no reply."""
        with self.s1sp.database.read() as session:
            in_doubt = select(CommandRecord).where(
                CommandRecord.device_id == self.case.header.target, ~CommandRecord.is_done
            )
            commands = session.scalars(in_doubt.where(CommandRecord.proof != PROOF_LOST)).all()
        for each in commands:
            events = metering.read_events(device, each.last_event)
            has_overflowed = bool(events) and events[0].number > each.last_event + 1
            if any(event.code == each.proof for event in events):
                self._store(each, is_done=True)
            elif has_overflowed:
                each.proof = PROOF_LOST
                self._store(each, is_done=False)
            else:
                self._forget(each)

    def _send(self, proof: DeviceEvent, command: Callable[[DlmsSession], object], device: DlmsSession) -> None:
        """Record a command, send it, and record its result. If no reply comes, the record stays in doubt."""
        header, last_event = self.case.header, operations.read_number(device, objects.EVENT_COUNTER)
        record = CommandRecord(request_id=header.id, device_id=header.target, proof=proof.value, last_event=last_event)
        self._store(record, is_done=False)
        self.may_have_acted = True
        try:
            command(device)
        except Unconfirmed:
            return
        except (DeviceRefusal, Rejected):
            self._forget(record)
            self.may_have_acted = False
            raise
        self._store(record, is_done=True)

    def _store(self, record: CommandRecord, *, is_done: bool) -> None:
        """Store a command's record.

        One in doubt needs our turn at the hub. That a device has obeyed is true whoever has the hub now.
        """
        record.is_done = is_done
        writing = self.s1sp.database.write(self.ring.chf) if is_done else self.writing_in_turn()
        with writing as session:
            self._journal(record)
            session.merge(record)

    def _forget(self, record: CommandRecord) -> None:
        """Delete the record of a command that the device has not obeyed."""
        record.proof = NOT_OBEYED
        with self.writing_in_turn() as session:
            self._journal(record)  # Or a restore would bring the doubt back, and a later command would be its proof.
            session.execute(delete(CommandRecord).where(CommandRecord.request_id == record.request_id))

    def _journal(self, record: CommandRecord) -> None:
        self._entries += 1
        self.s1sp.journal.add_row(record, record.is_done, self.visit_number, self._entries)
