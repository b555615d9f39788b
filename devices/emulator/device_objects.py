"""The COSEM objects that a hub has as well as a meter: its event log, its firmware, and image transfer."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import load_pem_public_key

from devices.emulator.meter_objects import NotDone
from devices.emulator.meter_state import HeldImage
from devices.emulator.state import EmulatedDevice
from devices.protocols import objects, selection, times
from devices.protocols.axdr import Data, Enumerated, expect, fields
from devices.protocols.objects import ImageStatus
from devices.protocols.octets import ProtocolError
from devices.protocols.ota import OtaImage, activation_order
from devices.protocols.xdlms import Member, Service
from domain.device_events import DeviceEvent
from security.signatures import is_signed

BLOCK_SIZE = 3072
_LARGEST_IMAGE = 2**24


@dataclass(frozen=True)
class DeviceAtTime:
    """A device at one moment, and the file that holds the blocks of its new image."""

    device: EmulatedDevice
    now: int
    flash: Path

    @property
    def received(self) -> int:
        """Return how many octets of the new image the device has."""
        return self.flash.stat().st_size if self.flash.exists() else 0

    def image(self, *statuses: ImageStatus) -> HeldImage:
        """Return the device's new image, or raise NotDone unless it has one of these statuses."""
        if self.device.image is None or self.device.image.status not in statuses:
            raise NotDone
        return self.device.image


def _event_log(unit: DeviceAtTime, descriptor: Data) -> Data:
    events = unit.device.events
    if descriptor is not None:
        first, last = (expect(each, int) for each in selection.bounds_of(descriptor))
        events = [each for each in events if first <= each.number <= last]
    return [
        (each.number, times.encode(datetime.fromtimestamp(each.at, UTC)), each.code, each.detail) for each in events
    ]


def _status(unit: DeviceAtTime, _: Data) -> Data:
    return Enumerated(unit.device.image.status if unit.device.image else ImageStatus.NOT_INITIATED)


def _image_to_activate(unit: DeviceAtTime, _: Data) -> Data:
    image = unit.device.image
    if image is None or image.status is not ImageStatus.VERIFIED:
        return []
    return [(image.size, image.version.encode(), image.identifier)]


def _initiate(unit: DeviceAtTime, argument: Data) -> None:
    identifier, size = fields(argument, 2)
    if not 0 < expect(size, int) <= _LARGEST_IMAGE:
        raise NotDone
    unit.flash.parent.mkdir(exist_ok=True)
    unit.flash.write_bytes(b"")
    unit.device.image = HeldImage(identifier=expect(identifier, bytes), size=expect(size, int))


def _take_block(unit: DeviceAtTime, argument: Data) -> None:
    """Store one block of the image. Blocks must come in order, but a repeat does no harm."""
    image, (number, value) = unit.image(ImageStatus.INITIATED), fields(argument, 2)
    start, block = expect(number, int) * BLOCK_SIZE, expect(value, bytes)
    if not 0 <= start <= unit.received or len(block) != min(BLOCK_SIZE, image.size - start):
        raise NotDone
    with unit.flash.open("r+b") as file:
        file.seek(start)
        file.write(block)


def _verify(unit: DeviceAtTime, _: Data) -> None:
    """Mark the image verified if it is whole, is the one announced, and is this manufacturer's.

    Otherwise mark it not verified, and raise NotDone.
    """
    device, image = unit.device, unit.image(ImageStatus.INITIATED)
    try:
        received = OtaImage.decode(unit.flash.read_bytes())
    except ProtocolError:
        received = None
    if received is None or (received.hash, received.manufacturer) != (image.identifier, device.model.manufacturer):
        image.status = ImageStatus.NOT_VERIFIED
        device.log(DeviceEvent.FIRMWARE_NOT_VERIFIED, unit.now, image.identifier)
        raise NotDone
    image.status, image.version = ImageStatus.VERIFIED, received.version
    device.log(DeviceEvent.FIRMWARE_VERIFIED, unit.now, image.identifier)


def _activate(unit: DeviceAtTime, authority: Data) -> None:
    device, image = unit.device, unit.image(ImageStatus.VERIFIED)
    if device.firmware_key and not _is_authorised(device, image, authority):
        raise NotDone
    image.status = ImageStatus.ACTIVATED
    device.model = device.model.model_copy(update={"firmware": image.version})
    device.log(DeviceEvent.FIRMWARE_ACTIVATED, unit.now, image.identifier)
    unit.flash.unlink(missing_ok=True)


def _is_authorised(device: EmulatedDevice, image: HeldImage, authority: Data) -> bool:
    """Return whether the activation is signed by the key whose hash the device was given.

    See TMAD Table B6, ET04.
    """
    pem, signature = (expect(each, bytes) for each in fields(authority, 2))
    if hashlib.sha256(pem).digest() != device.firmware_key:
        return False
    key = expect(load_pem_public_key(pem), ec.EllipticCurvePublicKey)  # type: ignore[type-abstract]
    return is_signed(activation_order(device.id, image.identifier), signature, key)


DEVICE_OBJECTS: Mapping[tuple[Service, Member], Callable[[DeviceAtTime, Data], Data]] = {
    (Service.GET, objects.EVENT_COUNTER): lambda unit, _: unit.device.last_event,
    (Service.GET, objects.EVENT_LOG): _event_log,
    (Service.GET, objects.FIRMWARE_VERSION): lambda unit, _: unit.device.model.firmware.encode(),
    (Service.GET, objects.IMAGE_BLOCK_SIZE): lambda unit, _: BLOCK_SIZE,
    (Service.GET, objects.IMAGE_FIRST_MISSING_BLOCK): lambda unit, _: -(-unit.received // BLOCK_SIZE),
    (Service.GET, objects.IMAGE_STATUS): _status,
    (Service.GET, objects.IMAGE_TO_ACTIVATE): _image_to_activate,
    (Service.ACTION, objects.IMAGE_INITIATE): _initiate,
    (Service.ACTION, objects.IMAGE_BLOCK): _take_block,
    (Service.ACTION, objects.IMAGE_VERIFY): _verify,
    (Service.ACTION, objects.IMAGE_ACTIVATE): _activate,
}
