"""The Access Control Broker, without whose MAC no device obeys anyone (SRPD 13)."""

from datetime import datetime

from sqlalchemy.orm import Session

from activities.duis.request_checks import require
from devices.protocols.gbcs.codes import CRITICAL
from devices.protocols.gbcs.messages import Message, agree, next_counter
from domain.duis_codes import UNSIGNED
from domain.parties import BROKER_AGREEMENT_KEY, Role
from security.certificates import Certificate
from security.custody import KeyFolder
from storage.tables.smets2 import Smets2Device


class Broker:
    """The Access Control Broker's two keys, and what is done with them.

    They are in the DSP's folder, and are not looked for until a SMETS2+ device needs them.
    """

    def __init__(self, keys: KeyFolder) -> None:
        self._keys = keys

    @property
    def certificate(self) -> Certificate:
        return self._keys.signer(Role.ACCESS_CONTROL_BROKER).certificate

    @property
    def id(self) -> str:
        return self._keys.signer(Role.ACCESS_CONTROL_BROKER).entity

    def draw(self, session: Session, device_id: str, now: datetime) -> tuple[str, int]:
        """Use up the broker's next counter to this device, and return the broker's ID with that counter."""
        device = session.get_one(Smets2Device, device_id)
        device.counter = next_counter(device.counter, now)
        return self.id, device.counter

    def sign_its_own(self, message: Message) -> Message:
        """Sign a Critical Command if the broker is its originator (SRPD 9.1(b), 11.1(d)). Return any other as it is."""
        if message.code in CRITICAL and message.heading.originator == self.id:
            return message.signed(self._keys.signer(Role.ACCESS_CONTROL_BROKER).key)
        return message

    def secret_with(self, device: Certificate) -> bytes:
        """Return the secret that the broker shares with the device that has this key agreement certificate."""
        return agree(self._keys.elliptic_key(BROKER_AGREEMENT_KEY), device.public_key)

    def command_from(self, message: Message, device: Certificate) -> bytes:
        """Add the broker's MAC to a message, and encode it (SRPD 13.2, 13.3).

        Raise Rejected if it is Critical and has no signature.
        """
        require(message.signature or message.code not in CRITICAL, UNSIGNED)
        return message.with_mac(self.secret_with(device)).encode()
