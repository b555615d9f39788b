"""All that a migration asks of an SMSO. The emulator is one implementation, and `smets1 smso serve` runs another."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from domain.parties import MESSAGE_SIGNERS, SMSO, Party
from schemas.rpc import calls
from security.channel import Caller, Handler
from security.custody import KeyFolder
from storage.reference import Reference
from storage.state_folder import StateFolder

OPERATIONS = tuple(each for each in vars(calls).values() if isinstance(each, calls.Operation) and each.service == SMSO)


@dataclass(frozen=True)
class Surroundings:
    """What `smets1 smso serve` gives to a factory."""

    home: StateFolder
    reference: Reference
    """The reference lists, which have the transport keys and the S1SPs' certificates."""
    service: str
    """The name of the service: `smso`, or one SMSO's own, like `smso_cgi`."""

    def caller(self, keys: Path) -> Caller:
        """Return a `Caller` for calls to an S1SP.

        The folder `keys` has the key of the Requesting Party that the SMSO runs.
        """
        return Caller(KeyFolder(keys).signer(MESSAGE_SIGNERS[Party.REQUESTING_PARTY]), self.home.locate)


class SmsoService(ABC):
    """One SMSO, or several at one address. What holds for every method:

    - The caller's signature and role have been checked. `now` is the caller's time: use it, and no clock.
    - Any call may come again, even while the first is running, and calls come on several threads. A repeat must leave
      the home as one call would.
    - `security.channel.Refused` is a final no. Its words are recorded, so they must hold no key or supply point.
    - Any other exception is an outage. The call is made again, and no home is blamed.
    - A question about many homes leaves out those that are unknown. One about a single unknown device is refused.
    """

    @property
    def handlers(self) -> list[Handler[Any, Any]]:
        """Return a handler for each operation, which answers it with the method of its name."""
        return [Handler(each, getattr(self, each.name.replace("-", "_"))) for each in OPERATIONS]

    @abstractmethod
    def find_homes(self, asked: calls.SupplyPoints, now: datetime) -> calls.SmsoHomes:
        """Return that SMSO's record of each home that has one of these supply points, once. It changes nothing."""

    @abstractmethod
    def describe_homes(self, asked: calls.DeviceIds, now: datetime) -> calls.SmsoHomes:
        """Return the record of each of these hubs' homes as it now stands, with any gaps. It changes nothing."""

    @abstractmethod
    def dormant_homes(self, asked: calls.SmsoName, now: datetime) -> calls.KnownIds:
        """Return the hubs of that SMSO's homes that have no Active meter. It changes nothing."""

    @abstractmethod
    def read_han(self, hub: calls.Hub, now: datetime) -> calls.KnownIds:
        """Return the devices that the hub itself lists. Refuse if it cannot be asked: the record is then believed."""

    @abstractmethod
    def upgrade(self, asked: calls.Upgrade, now: datetime) -> calls.Nothing:
        """Give the devices the firmware and settings that a migration needs (TMAD 4.26), unless they have them.

        A device that does not take them is no refusal: `describe_homes` shows it.
        """

    @abstractmethod
    def cut_over(self, hub: calls.Hub, now: datetime) -> calls.CutoverResult:
        """Move the SIM or switch the account, having given a hub with TLS the S1SP's certificate.

        A hub that is cut over already is a success. An attempt that fails says so in `failed`, and must leave the hub
        with the SMSO. It is tried again on the group's schedule.
        """

    @abstractmethod
    def group_entries(self, asked: calls.DeviceIds, now: datetime) -> calls.GroupEntries:
        """Return each hub's entry for the MGF. It changes nothing."""

    @abstractmethod
    def encrypted_entries(self, asked: calls.DeviceIds, now: datetime) -> calls.EncryptedEntries:
        """Return each hub's entry for the MEF, under the transport keys that are current at `now`. It changes nothing.

        It is also asked after cutover, when a recovery must find out whose keys the devices hold.
        """

    @abstractmethod
    def lock_out(self, hub: calls.Hub, now: datetime) -> calls.Nothing:
        """Give up access to a migrated hub for good (TMAD 14.14). A repeat is a success."""

    @abstractmethod
    def hub_access(self, hub: calls.Hub, now: datetime) -> calls.HubAccess:
        """Return the hub's address, its network and its devices, before cutover or after. It changes nothing."""

    @abstractmethod
    def hand_back(self, hub: calls.Hub, now: datetime) -> calls.Nothing:
        """Take the SIM or the account back. A hub that is with the SMSO already is a success.

        Refuse if that cannot be done. After three refusals the home is stranded, and keeps its keys.
        """

    @abstractmethod
    def vend(self, top_up: calls.TopUpQuestion, now: datetime) -> calls.Utrn:
        """Return a UTRN without sending it. A repeat may give another, as only one that is entered has effect.

        After `hand_over_vending`, pass the call on to the S1SP as `calls.VEND_FOR_SMSO` (TMAD 3.14C). Refuse a device
        that is no meter, and one that is with the DCC and has no UTRN Period.
        """

    @abstractmethod
    def hand_over_vending(self, meter: calls.MeterId, now: datetime) -> calls.VendingKeys:
        """Stop making the meter's UTRNs, and give the S1SP what it takes to. A repeat gives the same key and counter.

        Refuse until the account has been switched.
        """
