"""One activity's dealings with one home: its keyring, its connection, and its share of invocation counters."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime
from typing import Any, TypeVar

from sqlalchemy import Connection, bindparam, delete, insert, update
from temporalio.exceptions import ApplicationError, ApplicationErrorCategory

from activities.common.party import PartyActivities, started
from activities.s1sp.session.dialling import NoRoute, place_call
from activities.s1sp.session.keyring import Credential, Keyring, sealed, take_over, unseal
from devices.drivers.dlms import DlmsSession, Security
from devices.drivers.link import (
    TRIES,
    Busy,
    DeviceError,
    DeviceRefusal,
    HubGone,
    Link,
    NotAdmitted,
    Silence,
    Unconfirmed,
    Unreadable,
    Unsuited,
)
from devices.protocols.ciphering import Keys
from devices.protocols.objects import KeyId
from domain.causes import Cause, cause_cited_by
from domain.checks import StepFailed, SupportingData
from domain.devices import Association, DeviceType, Network
from domain.groups import GROUPS, GroupId
from domain.identifiers import eui64_to_bytes
from domain.outcomes import Failure
from domain.parties import MESSAGE_SIGNERS
from schemas.payloads.activities import StepResult
from schemas.rpc.calls import NEW_ASSOCIATION_KEYS, Answer, MasterKeyPackage, Operation, PackageRequest, Question
from security.channel import Refused
from security.custody import TLS_KEY
from storage.stored_names import stored_name
from storage.tables.s1sp import HomeKeys, KeyDebt

Part = TypeVar("Part", bound=Callable[..., None])

_COUNTERS_A_SESSION = 1000
_LAST_COUNTER = 2**32 - 1
_STORE = update(HomeKeys).where(HomeKeys.chf == bindparam("hub"), HomeKeys.visits == bindparam("visit"))
_FORGET_DEBTS = delete(KeyDebt).where(KeyDebt.device_id.in_(bindparam("ids")))
_ADD_DEBTS = insert(KeyDebt)


class Superseded(ApplicationError):
    """A later attempt has taken the home over, as when this one has timed out and Temporal has retried it."""

    def __init__(self, message: str) -> None:
        super().__init__(message, type="Superseded", category=ApplicationErrorCategory.BENIGN)


class _NotConfirmed(DeviceRefusal):
    """Raised when a step that must confirm something about a device finds that it is not so."""

    def __init__(self, message: str, cause: Cause | None) -> None:
        super().__init__(message)
        self.cause = cause


class _SmsoRefused(Refused):
    """A refusal of the SMSO's, as against one of the DCO's or the DSP's."""


@contextmanager
def step(number: str, sub_step: int | None = None, *, if_refused: Cause | None = None, **data: Any) -> Iterator[None]:
    """Run a row of a table: silence or a refusal inside it, a device's or the DCO's, fails that step.

    `if_refused` is what a refusal shows, where that is not the step's usual cause.
    """
    try:
        yield
    except (DeviceError, Refused) as error:
        cause = _cause_of(error) or if_refused
        raise StepFailed(number, str(error), SupportingData(sub_step=sub_step, **data), cause) from error


def stored_as(name: str) -> Callable[[Part], Part]:
    """Give a part of a table the name under which `HomeSession.once` notes it in a keyring.

    The name must never change, or a home in flight would go through the part again.
    """

    def give_name(part: Part) -> Part:
        vars(part)["stored_as"] = name
        return part

    return give_name


def _cause_of(error: Exception) -> Cause | None:
    """Return the cause that this error shows by itself, whichever step it came in."""
    match error:
        case HubGone():
            return Cause.HUB_GONE
        case Busy():
            return Cause.BUSY
        case Silence():
            return Cause.SILENCE
        case NoRoute():
            return Cause.NO_ROUTE
        case Unreadable() | Unsuited():
            return Cause.NOT_AS_ITS_PROFILE
        case _NotConfirmed():
            return error.cause
        case _SmsoRefused():
            return Cause.SMSO_REFUSED
        case Refused():
            return cause_cited_by(str(error))
    return None


def confirm(condition: object, otherwise: str, cause: Cause | None = None) -> None:
    """Fail the step unless the condition holds. `cause` is for a failure that is not the step's usual one."""
    if not condition:
        raise _NotConfirmed(otherwise, cause)


def was_silence(failure: StepFailed) -> bool:
    """Return whether a step failed because the hub or the device gave no answer."""
    return isinstance(failure.__cause__, Silence)


def _store_debts(connection: Connection, debts: Sequence[KeyDebt]) -> None:
    rows = [
        {"device_id": each.device_id, "device_type": each.device_type, "chf": each.chf, "due": each.due}
        for each in debts
    ]
    connection.execute(_FORGET_DEBTS, {"ids": [each.device_id for each in debts]})
    connection.execute(_ADD_DEBTS, rows)


class HomeSession:
    """One stretch of work on one home: its keyring, a block of invocation counters, and a connection to its hub.

    Making one takes the home over, so that any earlier session can store nothing more.
    """

    def __init__(
        self,
        station: PartyActivities,
        chf: str,
        group: GroupId,
        now: datetime,
        network: Network,
        link: Link | None = None,
    ) -> None:
        self.now, self.group, self.policy = now, GROUPS[group], station.policy
        self.keys, self.reference = station.keys, station.reference
        self._party, self.network = station, network
        self.debts: list[KeyDebt] = []
        """The renewals of keys that the home's devices are owed. They are stored with the keyring."""
        self._link, self.s1sp = link, station.name
        self._secured, self._utrns = False, 0
        with station.database.write(chf) as transaction:
            row = take_over(transaction, chf)
            self.number = row.visits
            self.ring = unseal(row, self.keys.vault) or Keyring(chf=chf, group=group)
            # Counters are on the disk as used before any is sent, so a crash can only skip some.
            self._counter = row.next_counter
            row.next_counter = self._limit = self._counter + _COUNTERS_A_SESSION
        self._row, self._entries = row, 0
        station.journal.add_row(row, self.number, 0)

    def attempt(self, procedure: Callable[["HomeSession"], None]) -> StepResult:
        """Carry out a procedure, and return a step that fails as a result instead of raising it."""
        failure, silence = None, False
        try:
            self.carry_out(procedure)
        except StepFailed as failed:
            is_gone, silence = isinstance(failed.__cause__, HubGone), was_silence(failed)
            failure = Failure(checks=(failed.check,), reason_code="MA115", hub_asleep=is_gone)
        ring = self.ring
        return StepResult(
            at=self.now, failure=failure, try_again=silence, prepay=ring.prepay, past_no_return=ring.past_no_return
        )

    def carry_out(self, procedure: Callable[["HomeSession"], None]) -> None:
        """Run a procedure, and run it again after a key change that has no answer.

        A DLMS session repeats by itself what it safely can. The procedure passes over what is done, and asks the device
        which key it has before it sends any.
        """
        tries: Counter[tuple[str, str | None]] = Counter()
        while True:
            try:
                return procedure(self)
            except StepFailed as failure:
                place = failure.check.step, failure.check.data.device_id
                tries[place] += 1
                if not isinstance(failure.__cause__, Unconfirmed) or tries[place] == TRIES:
                    raise

    def once(self, part: Callable[..., None], *arguments: object) -> None:
        """Go through a part of a table, unless the home passed it before its hub dropped out.

        The keyring notes the part's stored name and the text of each argument, so the arguments are stored data too.
        """
        name = " ".join(map(str, (stored_name(part), *arguments)))
        if name not in self.ring.passed:
            part(self, *arguments)
            self.ring.passed.append(name)

    def save(self) -> None:
        """Seal and store the keyring. Raise Superseded if a later session has taken the home over."""
        self._store(self.debts, sealed=sealed(self.ring, self.keys.vault), has_pending_key=self.ring.has_pending_key)

    def ask(self, operation: Operation[Question, Answer], question: Question) -> Answer:
        return self._party.ask(operation, question, self.now)

    def ask_smso(self, operation: Operation[Question, Answer], question: Question) -> Answer:
        try:
            return self._party.ask_smso(self.ring.smso, operation, question, self.now)
        except Refused as refusal:
            raise _SmsoRefused(str(refusal)) from refusal

    @property
    def for_dco(self) -> dict[str, Any]:
        """The fields that every request to the DCO begins with."""
        return {"chf": self.ring.chf, "header": self.ring.header, "group": self.ring.group, "s1sp": self.s1sp}

    def dial(self, *, wake: bool = False) -> Link:
        """Return the link to the hub, dialling if it is not open. Raise HubGone after `TRIES` failures."""
        tries = 0
        while self._link is None or not self._link.open:
            tries += 1
            try:
                self._link = place_call(self._party, self.ring, self.network, self.now, wake=wake and tries == 1)
                self._secured = False
            except HubGone:
                if tries == TRIES:
                    raise
        return self._link

    def connect(self) -> Link:
        """Return the link to the hub, with TLS started if the hub has a certificate."""
        link, tries = self.dial(), 0
        while self.ring.hub_certificate and not self._secured:
            tries += 1
            try:
                link.start_tls(self.keys.path / TLS_KEY, self.ring.hub_certificate)
                self._secured = True
            except Silence:
                if tries == TRIES:
                    raise
                link = self.dial()
        return link

    def hang_up(self) -> None:
        if self._link:
            self._link.close()

    def associate_openly(self, kind: DeviceType, association: Association = Association.PUBLIC) -> DlmsSession:
        """Open an association that uses no keys."""
        return self._session(kind, association, None)

    def associate(self, kind: DeviceType, association: Association) -> DlmsSession:
        """Open an association with its keys, trying any pending keys first.

        If the device has those, that is recorded before anything else is done.
        """
        credential = self.ring.devices[kind].credentials[association]
        if credential.pending is None:
            return self._open(kind, association, credential.active)
        try:
            session = self._open(kind, association, credential.pending)
        except DeviceRefusal:
            return self._open(kind, association, credential.active)
        except HubGone:
            raise
        except Silence:  # Some devices ignore what they cannot decipher.
            with suppress(DeviceRefusal):
                return self._open(kind, association, credential.active)
            raise
        credential.promote()
        self.save()
        return session

    def find_accepted(self, kind: DeviceType, association: Association, candidates: Iterable[Keys]) -> Keys | None:
        """Return the first of these keys that the device accepts, or None if it has rejected each.

        If it takes none and gave no verdict on one, that error is raised.
        """
        no_verdict = None
        for keys in candidates:
            try:
                session = self._open(kind, association, keys)
            except NotAdmitted:
                continue
            except HubGone:
                raise
            except DeviceError as error:
                no_verdict = error
                continue
            with suppress(DeviceRefusal):
                session.close()
            return keys
        if no_verdict:
            raise no_verdict
        return None

    def have_keys_made(self, credential: Credential, master: MasterKeyPackage) -> None:
        """Have the DCO make new keys for an association. They are on the disk, as pending, before this returns."""
        new = self.ask(NEW_ASSOCIATION_KEYS, PackageRequest(**self.for_dco, package=master))
        decrypt = self.keys.decrypter.device_key
        credential.pending = Keys(
            authentication=decrypt(new.authentication.encrypted_key), encryption=decrypt(new.encryption.encrypted_key)
        )
        credential.pending_wrapped = {
            KeyId.ENCRYPTION: new.encryption.wrapped,
            KeyId.AUTHENTICATION: new.authentication.wrapped,
        }
        self.save()

    def count_above(self, used: int) -> None:
        """Move our invocation counter past one that a device has already seen, reserving a new block if need be."""
        if used >= self._counter:
            has_room = used < _LAST_COUNTER - _COUNTERS_A_SESSION
            confirm(has_room, "the device's invocation counter has run out", Cause.COUNTER_USED_UP)
            first = max(self._limit, used + 1)
            self._store((), next_counter=first + _COUNTERS_A_SESSION)
            self._counter, self._limit = first, first + _COUNTERS_A_SESSION

    def next_utrn_counter(self) -> int:
        """Return a new counter for a zero-value UTRN. A meter takes each UTRN once, so they must all differ."""
        self._utrns += 1
        return 10 * self.number + self._utrns

    def _open(self, kind: DeviceType, association: Association, keys: Keys) -> DlmsSession:
        title = eui64_to_bytes(self.keys.signer(MESSAGE_SIGNERS[self._party.party]).entity)
        return self._session(kind, association, Security(keys, title, self._next_counter, self.count_above))

    def _session(self, kind: DeviceType, association: Association, security: Security | None) -> DlmsSession:
        profile = self.reference.lists().profile_for(self.ring.models_for(kind))
        return DlmsSession(self.connect(), kind, association, security, profile=profile, redial=self.connect)

    def _next_counter(self) -> int:
        if self._counter == self._limit:
            self.count_above(self._counter)
        self._counter += 1
        return self._counter - 1

    def _store(self, debts: Sequence[KeyDebt], **columns: object) -> None:
        """Write columns of the home's row, and a record of each key that is still to be replaced (`debts`).

        Raise Superseded if a later session has taken the home over.
        """
        self._journal(debts, columns)
        with self._party.database.write(self.ring.chf) as transaction:
            ours = {"hub": self.ring.chf, "visit": self.number}
            if not transaction.connection().execute(_STORE, ours | columns).rowcount:
                raise Superseded(f"a later attempt is at work on {self.ring.chf}")
            if debts:
                _store_debts(transaction.connection(), debts)

    def _journal(self, debts: Sequence[KeyDebt], columns: Mapping[str, object]) -> None:
        """Journal a change before it is stored, so that the database is never ahead of the journal.

        A restore passes over a superseded session's entries.
        """
        self._entries += 1
        for name, value in columns.items():
            setattr(self._row, name, value)
        for debt in debts:  # Before the keyring, as nothing makes them again for one that is commissioned.
            self._party.journal.add_row(debt, 0)
        self._party.journal.add_row(self._row, self.number, self._entries)


def attempt_at_home(
    s1sp: PartyActivities,
    chf: str,
    group: GroupId,
    procedure: Callable[[HomeSession], None],
    network: Network = Network.DCC,
    smso: str = "",
) -> StepResult:
    """Run a procedure in a session of its own, hang up, save the keyring, and return the result."""
    home_session = HomeSession(s1sp, chf, group, started(), network)
    home_session.ring.recorded_smso = smso or home_session.ring.recorded_smso
    try:
        done = home_session.attempt(procedure)
    finally:
        home_session.hang_up()
    home_session.save()
    return done
