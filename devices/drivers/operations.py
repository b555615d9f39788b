"""What a migration asks of a device, in the specification's words."""

from collections.abc import Mapping
from datetime import UTC, datetime

from devices.drivers.dlms import Session, understood
from devices.drivers.link import DeviceRefusal
from devices.protocols import objects
from devices.protocols.axdr import Data, Enumerated, expect, fields
from devices.protocols.objects import KeyId, PaymentMode, TokenStatus
from devices.protocols.xdlms import Member
from domain.devices import Association
from schemas.calls import SignedPublicKey


@understood()
def read_octets(session: Session, attribute: Member) -> bytes:
    return expect(session.get(attribute), bytes)


@understood()
def read_number(session: Session, attribute: Member) -> int:
    return expect(session.get(attribute), int)


def read_text(session: Session, attribute: Member) -> str:
    return read_octets(session, attribute).decode(errors="replace")


def read_device_id(session: Session) -> str:
    return read_octets(session, objects.LOGICAL_DEVICE_NAME).hex("-").upper()


@understood()
def read_whitelist(session: Session) -> dict[str, datetime | None]:
    """When the hub last heard from each device. None means never (TMAD 12.11)."""
    entries = (fields(entry, 2) for entry in expect(session.get(objects.WHITELIST), list))
    return {
        expect(device, bytes).hex("-").upper(): None
        if heard is None
        else datetime.fromtimestamp(expect(heard, int), UTC)
        for device, heard in entries
    }


@understood()
def is_prepayment(session: Session) -> bool:
    return fields(session.get(objects.ACCOUNT_MODE), 2)[0] == PaymentMode.PREPAYMENT


@understood()
def enter_token(session: Session, utrn: str) -> int:
    return expect(fields(session.action(objects.ENTER_TOKEN, utrn.encode()), 2)[0], int)


def add_credit(session: Session, utrn: str) -> bool:
    """Whether the meter accepted it."""
    return enter_token(session, utrn) == TokenStatus.EXECUTED


def transfer_keys(session: Session, association: Association, wrapped: Mapping[KeyId, bytes]) -> None:
    session.action(objects.key_transfer(association), [(Enumerated(key_id), key) for key_id, key in wrapped.items()])


def rotate_sua_key(session: Session, instruction: bytes) -> SignedPublicKey:
    return _signed_public_key(session.action(objects.SUA_ROTATE, instruction))


def read_sua_public_key(session: Session) -> SignedPublicKey:
    if (shown := session.get(objects.SUA_PUBLIC_KEY)) is None:
        raise DeviceRefusal("the device has never rotated its key, so it has no Public Key to show")
    return _signed_public_key(shown)


@understood()
def _signed_public_key(data: Data) -> SignedPublicKey:
    key, signature = fields(data, 2)
    return SignedPublicKey(public_key=expect(key, bytes), signature=expect(signature, bytes))
