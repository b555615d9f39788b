"""Image transfer, with class 18 of IEC 62056-6-2. The device keeps its blocks, so a transfer can stop and resume."""

import re
from collections.abc import Iterator
from contextlib import suppress

from devices.drivers import operations
from devices.drivers.dlms import DlmsSession, understood
from devices.drivers.link import TRIES, Declined, Silence, Unconfirmed, Unreadable
from devices.drivers.metering import NO_ARGUMENT
from devices.protocols import objects
from devices.protocols.axdr import expect, fields
from devices.protocols.objects import ImageStatus

_BLOCK_SIZES = range(16, 2**16)


def read_version(session: DlmsSession) -> str:
    """Read the device's firmware version, as the eight hex digits that the Central Products List uses."""
    version = operations.read_text(session, objects.FIRMWARE_VERSION).upper()
    if not re.fullmatch("[0-9A-F]{1,8}", version):
        raise Unreadable("the device's firmware version is not up to 8 hex digits")
    return version.zfill(8)


def read_status(session: DlmsSession) -> int:
    return operations.read_number(session, objects.IMAGE_STATUS)


@understood()
def read_held_hash(session: DlmsSession) -> bytes | None:
    """Read the hash of the image that the device has verified, or return None if there is none."""
    held = expect(session.get(objects.IMAGE_TO_ACTIVATE), list)
    return expect(fields(held[0], 3)[2], bytes) if held else None


def initiate(session: DlmsSession, image_hash: bytes, size: int) -> None:
    """Start the transfer of a new image. The device drops any image that it had."""
    session.action(objects.IMAGE_INITIATE, (image_hash, size), can_repeat=True)


def send_blocks(session: DlmsSession, octets: bytes) -> Iterator[int]:
    """Send the image's blocks, from the first that the device lacks.

    After each, yield how many octets the device has.
    """
    size = operations.read_number(session, objects.IMAGE_BLOCK_SIZE)
    first = operations.read_number(session, objects.IMAGE_FIRST_MISSING_BLOCK)
    if size not in _BLOCK_SIZES or first < 0:
        raise Unreadable("the device's block size or block number makes no sense")
    for start in range(first * size, len(octets), size):
        block = octets[start : start + size]
        session.action(objects.IMAGE_BLOCK, (start // size, block), can_repeat=True)
        yield start + len(block)


def verify(session: DlmsSession) -> bool:
    """Have the device verify its image, and return whether the image passed.

    The transfer status gives the verdict, as the method's own answer may be lost.
    """
    for _ in range(TRIES):
        status = read_status(session)
        if status == ImageStatus.INITIATED:
            with suppress(Unconfirmed, Declined):
                session.action(objects.IMAGE_VERIFY, NO_ARGUMENT)
        elif status == ImageStatus.VERIFYING:
            session.give_it_time()
        else:
            return status == ImageStatus.VERIFIED
    raise Silence("the device has not finished verifying the image")
