"""The reads and commands that a migration sends to a device, named in the specification's words."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from datetime import datetime
from decimal import Decimal
from functools import partial

from devices.drivers.dlms import DlmsSession, understood
from devices.drivers.link import TRIES, DeviceRefusal, Silence, Unconfirmed
from devices.protocols import objects, times
from devices.protocols.axdr import Data, Enumerated, expect, fields
from devices.protocols.objects import KeyId, PaymentMode, TokenStatus, Unit
from devices.protocols.octets import ProtocolError
from devices.protocols.xdlms import Member
from domain.devices import Association, DeviceType
from schemas.rpc.calls import SignedPublicKey

_EUI64_LENGTH = 8
_POWERS_OF_WH: Mapping[int, int] = {Unit.WATT_HOUR: 0}
_POWERS_OF_LITRES: Mapping[int, int] = {Unit.LITRE: 0, Unit.CUBIC_METRE: 3, Unit.CORRECTED_CUBIC_METRE: 3}
_UNDECIDED = (TokenStatus.WELL_FORMED, TokenStatus.AUTHENTIC, TokenStatus.VALID, TokenStatus.NOT_YET_PROCESSED)


@understood()
def read_octets(session: DlmsSession, attribute: Member) -> bytes:
    return expect(session.get(attribute), bytes)


@understood()
def read_number(session: DlmsSession, attribute: Member) -> int:
    return expect(session.get(attribute), int)


@understood()
def read_text(session: DlmsSession, attribute: Member) -> str:
    """Read an attribute as text, without padding. Some devices pad it, and some give a number."""
    value = session.get(attribute)
    if isinstance(value, int):
        return str(value)
    return expect(value, bytes).decode(errors="replace").strip(" \0")


@understood()
def read_device_id(session: DlmsSession) -> str:
    return _device_id(session.get(objects.LOGICAL_DEVICE_NAME))


@understood()
def read_id_and_counters(session: DlmsSession, associations: Iterable[Association]) -> tuple[str, list[int]]:
    """Read the device's ID, and the last invocation counter that it has seen on each association."""
    name, *counters = session.get_all([objects.LOGICAL_DEVICE_NAME, *map(objects.invocation_counter, associations)])
    return _device_id(name), [expect(each, int) for each in counters]


def _device_id(data: Data) -> str:
    """Return a device ID in its usual form, from its eight octets or from their hex."""
    octets = expect(data, bytes)
    with suppress(ValueError):
        if len(octets) > _EUI64_LENGTH:
            octets = bytes.fromhex(re.sub(rb"[-: \0]", b"", octets).decode())
    return octets.hex("-").upper()


@understood()
def read_energy(session: DlmsSession) -> int:
    """Read the meter's import register, in Wh, or for gas in litres."""
    value = session.get(objects.ENERGY_IMPORTED)
    return read_scale(session)(value)


@understood()
def read_scale(session: DlmsSession) -> Callable[[Data], int]:
    """Read the register's scaler and unit, and return a function that converts a value to Wh or litres.

    It suits a value of the register, or of a log that captures it.
    """
    scaler, unit = (expect(each, int) for each in fields(session.get(objects.ENERGY_SCALER_AND_UNIT), 2))
    powers = _POWERS_OF_WH if session.device is DeviceType.ESME else _POWERS_OF_LITRES
    if unit not in powers or not -128 <= scaler <= 127:
        raise ProtocolError(f"a register in unit {unit}, with scaler {scaler}, is not one of this meter's fuel")
    return partial(_scaled, scaler + powers[unit])


def _scaled(power: int, value: Data) -> int:
    if not isinstance(value, int | float) or not math.isfinite(value):
        raise ProtocolError("a register's value is not a number")
    return round(Decimal(str(value + 0)).scaleb(power))


@understood()
def read_whitelist(session: DlmsSession) -> dict[str, datetime | None]:
    """Read the CHF Whitelist, and return when the hub last heard from each device.

    None means never (TMAD 12.11).
    """
    entries = (fields(entry, 2) for entry in expect(session.get(objects.WHITELIST), list))
    return {_device_id(device): times.decode(heard) for device, heard in entries}


@understood()
def is_prepayment(session: DlmsSession) -> bool:
    return expect(fields(session.get(objects.ACCOUNT_MODE), 2)[0], int) == PaymentMode.PREPAYMENT


def enter_token(session: DlmsSession, utrn: str, *, sent_before: bool = False) -> int:
    """Send a UTRN to the meter, and return its TokenStatus.

    If no verdict comes, the meter is asked whether it had the UTRN before that is sent again.
    """
    for _ in range(TRIES):
        try:
            status = _try_token(session, utrn)
            # If it has had another UTRN since, "already used" is how the meter says that it took this one.
            if status == TokenStatus.VALIDATION_FAILURE and sent_before and is_prepayment(session):
                return TokenStatus.EXECUTED
        except DeviceRefusal as refusal:
            if sent_before:
                raise Unconfirmed(f"an earlier sending may have been taken, and now {refusal}") from refusal
            raise
        if status is not None:
            return status
        sent_before = True
    raise Silence("the device did not answer")


def _try_token(session: DlmsSession, utrn: str) -> int | None:
    """Send the UTRN once and return its status, or None if the meter shows no sign of having had it."""
    with suppress(Unconfirmed, ProtocolError):
        if (status := _token_status(session.action(objects.ENTER_TOKEN, utrn.encode()))) not in _UNDECIDED:
            return status
    try:
        return status_of_token(session, utrn)
    except DeviceRefusal as refusal:
        raise Unconfirmed(f"the meter will not say whether it took the UTRN: {refusal}") from refusal


@understood()
def status_of_token(session: DlmsSession, utrn: str) -> int | None:
    """Return the UTRN's final TokenStatus, or None unless it is the last that the meter was given."""
    if session.get(objects.LAST_TOKEN) != utrn.encode():
        return None
    for _ in range(TRIES):
        if (status := _token_status(session.get(objects.LAST_TOKEN_STATUS))) not in _UNDECIDED:
            return status
        session.give_it_time()
    raise Silence("the meter has not finished with the UTRN")


def _token_status(data: Data) -> int:
    return expect(fields(data, 2)[0], int)


def add_credit(session: DlmsSession, utrn: str) -> bool:
    """Send a UTRN to the meter, and return whether the meter accepted it."""
    return enter_token(session, utrn) == TokenStatus.EXECUTED


def transfer_keys(session: DlmsSession, association: Association, wrapped: Mapping[KeyId, bytes]) -> None:
    """Send the device new keys for one association, each wrapped under its master key."""
    session.action(objects.key_transfer(association), [(Enumerated(key_id), key) for key_id, key in wrapped.items()])


def rotate_sua_key(session: DlmsSession, instruction: bytes) -> SignedPublicKey:
    """Send an instruction to rotate the SUA key, and return the signed public key that the device answers with."""
    return _signed_public_key(session.action(objects.SUA_ROTATE, instruction))


def has_rotated_sua_key(session: DlmsSession) -> bool:
    return session.get(objects.SUA_PUBLIC_KEY) is not None


def read_sua_public_key(session: DlmsSession) -> SignedPublicKey:
    if (shown := session.get(objects.SUA_PUBLIC_KEY)) is None:
        raise DeviceRefusal("the device has never rotated its key, so it has no Public Key to show")
    return _signed_public_key(shown)


@understood()
def _signed_public_key(data: Data) -> SignedPublicKey:
    key, signature = fields(data, 2)
    return SignedPublicKey(public_key=expect(key, bytes), signature=expect(signature, bytes))
