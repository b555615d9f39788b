"""One activity's dealings with one home: its keyring, its connection, and its share of invocation counters."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime
from typing import Any

from sqlalchemy import bindparam, update

from activities.s1sp.keyring import Credential, Keyring, sealed, take_over, unseal
from activities.station import Station
from devices.drivers.dlms import Security, Session
from devices.drivers.link import DeviceError, DeviceRefusal, Link, Silence
from devices.protocols.ciphering import Keys
from devices.protocols.objects import KeyId
from devices.protocols.wan import Call
from domain.checks import StepFailed, SupportingData
from domain.devices import Association, DeviceType, Network
from domain.groups import GROUPS, GroupId
from domain.identifiers import eui64_to_bytes
from domain.parties import MESSAGE_SIGNERS, WAN
from schemas.calls import NEW_ASSOCIATION_KEYS, Answer, MasterKeyPackage, Operation, PackageRequest, Question
from security.channel import Refused
from security.custody import TLS_KEY
from storage.tables.s1sp import HomeKeys, KeyDebt

_COUNTERS_A_VISIT = 1000
_LAST_COUNTER = 2**32 - 1
_STORE = update(HomeKeys).where(HomeKeys.chf == bindparam("hub"), HomeKeys.visits == bindparam("visit"))


class Superseded(Exception):
    """A later attempt has taken the home over, as when this one has timed out and Temporal has retried it."""


@contextmanager
def step(number: str, sub_step: int | None = None, **data: Any) -> Iterator[None]:
    """A row of a table: silence or a refusal inside it, a device's or the DCO's, fails that step."""
    try:
        yield
    except (DeviceError, Refused) as error:
        raise StepFailed(number, str(error), SupportingData(sub_step=sub_step, **data)) from error


def confirm(condition: object, otherwise: str) -> None:
    if not condition:
        raise DeviceRefusal(otherwise)


def was_silence(failure: StepFailed) -> bool:
    return isinstance(failure.__cause__, Silence)


class Visit:
    def __init__(self, station: Station, chf: str, group: GroupId, now: datetime, network: Network) -> None:
        self.now, self.group, self.policy = now, GROUPS[group], station.policy
        self.keys, self.reference = station.keys, station.reference
        self._station, self._network = station, network
        self.debts: list[KeyDebt] = []
        """Stored with the keyring."""
        self._link: Link | None = None
        self._secured, self._utrns = False, 0
        with station.database.write() as transaction:
            row = take_over(transaction, chf)
            self.number = row.visits
            self.ring = unseal(row, self.keys.vault) or Keyring(chf=chf, group=group)
            # Counters are on the disk as used before any is sent, so a crash can only skip some.
            self._counter = row.next_counter
            row.next_counter = self._limit = self._counter + _COUNTERS_A_VISIT

    def carry_out(self, procedure: Callable[["Visit"], None]) -> None:
        """Each procedure can be run again from its start, and it is, the first time that a step meets silence."""
        silent = set()
        while True:
            try:
                return procedure(self)
            except StepFailed as failure:
                place = failure.check.step, failure.check.data.device_id
                if not was_silence(failure) or place in silent:
                    raise
                silent.add(place)

    def save(self) -> None:
        self._store(self.debts, sealed=sealed(self.ring, self.keys.vault))

    def ask(self, operation: Operation[Question, Answer], question: Question) -> Answer:
        return self._station.ask(operation, question, self.now)

    def ask_smso(self, operation: Operation[Question, Answer], question: Question) -> Answer:
        return self._station.ask_smso(self.ring.smso, operation, question, self.now)

    @property
    def for_dco(self) -> dict[str, Any]:
        """What every request to the DCO begins with."""
        return {"chf": self.ring.chf, "header": self.ring.header, "group": self.ring.group, "s1sp": self._station.name}

    def dial(self, *, wake: bool = False) -> Link:
        if self._link is None or not self._link.open:
            call = Call(address=self.ring.address, network=self._network, time=self.now, wake=wake)
            self._link, self._secured = Link.dial(self._station.services.home.locate(WAN), call), False
        return self._link

    def connect(self) -> Link:
        link = self.dial()
        if self.ring.hub_certificate and not self._secured:
            link.start_tls(self.keys.path / TLS_KEY, self.ring.hub_certificate)
            self._secured = True
        return link

    def hang_up(self) -> None:
        if self._link:
            self._link.close()

    def associate_openly(self, kind: DeviceType, association: Association = Association.PUBLIC) -> Session:
        return Session(self.connect(), kind, association, None)

    def associate(self, kind: DeviceType, association: Association) -> Session:
        """Try any pending keys first. If the device has them, that is recorded before anything else is done."""
        credential = self.ring.devices[kind].credentials[association]
        if credential.pending:
            with suppress(DeviceRefusal):
                session = self._open(kind, association, credential.pending)
                credential.promote()
                self.save()
                return session
        return self._open(kind, association, credential.active)

    def have_keys_made(self, credential: Credential, master: MasterKeyPackage) -> None:
        """By the DCO. They are on the disk, as pending, before this returns."""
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
        """A device has already seen this invocation counter."""
        if used >= self._counter:
            confirm(used < _LAST_COUNTER - _COUNTERS_A_VISIT, "the device's invocation counter has run out")
            first = max(self._limit, used + 1)
            self._store((), next_counter=first + _COUNTERS_A_VISIT)
            self._counter, self._limit = first, first + _COUNTERS_A_VISIT

    def next_utrn_counter(self) -> int:
        """A meter takes each UTRN once, so every zero-value one must differ."""
        self._utrns += 1
        return 10 * self.number + self._utrns

    def _open(self, kind: DeviceType, association: Association, keys: Keys) -> Session:
        title = eui64_to_bytes(self.keys.signer(MESSAGE_SIGNERS[self._station.party]).entity)
        return Session(self.connect(), kind, association, Security(keys, title, self._next_counter))

    def _next_counter(self) -> int:
        if self._counter == self._limit:
            self.count_above(self._counter)
        self._counter += 1
        return self._counter - 1

    def _store(self, debts: Sequence[KeyDebt], **columns: object) -> None:
        with self._station.database.write() as transaction:
            ours = {"hub": self.ring.chf, "visit": self.number}
            if not transaction.connection().execute(_STORE, ours | columns).rowcount:
                raise Superseded(f"a later attempt is at work on {self.ring.chf}")
            transaction.add_all(debts)
