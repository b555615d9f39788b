"""Sending firmware to devices, activating it, and reading its version (SRPD 6.1(i), 18.1(d)(viii))."""

from base64 import b64decode
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property, partial

from pydantic import field_validator
from pydantic_xml import element
from sqlalchemy import insert, select
from sqlalchemy.orm import Session as Transaction

from activities.duis.recipients import registered_users
from activities.duis.request_checks import Rejected, RequestCase, require
from activities.duis.requests.definition import (
    SUPPLIER_OR_NETWORK,
    Answer,
    Content,
    CriticalRequest,
    DeviceCall,
    DeviceRequest,
    DspRecords,
    NonDeviceRequest,
    Start,
    Unsuccessful,
)
from activities.duis.upgradable import INVALID, UPGRADABLE, obstacles
from devices.drivers import images
from devices.drivers.dlms import DlmsSession
from devices.drivers.link import Declined
from devices.protocols import objects
from devices.protocols.octets import ProtocolError
from devices.protocols.ota import OtaImage
from domain.device_events import DeviceEvent
from domain.devices import Association, DeviceType
from domain.duis_codes import SUCCESS
from domain.identifiers import eui64
from domain.inventory import HUB, InventoryEvent, Status
from domain.pieces import pieces
from schemas import workflow_types
from schemas.duis.requests import FutureDated
from schemas.duis.responses import optional, ra, sr
from schemas.payloads.services import FirmwareJob, TransferState
from schemas.tabular.limits import LARGEST_FIRMWARE_IMAGE, LARGEST_FIRMWARE_REQUEST, MOST_FIRMWARE_DEVICES
from schemas.xml.parsing import Element
from storage.tables.dsp import FirmwareTransfer, InventoryDevice

_IN_PROGRESS = "OtherRequestInProgressList"
_WARNINGS = (INVALID, "NotCommissionedDeviceIDList", "NotApplicableFirmwareDeviceIDList", _IN_PROGRESS)
_ACTIVATION_CODES = ("success", "noImageHeld", "hashMismatch", "activationFailure")
_AT_ONCE = 2000


class UpdateFirmware(NonDeviceRequest, tag="UpdateFirmware"):
    """The request to send an image to some devices.

    The response lists the devices that will not get it. A FirmwareUpdate sends it to the others.
    """

    variant, largest = "11.1", LARGEST_FIRMWARE_REQUEST

    encoded_image: str = element("FirmwareImage", repr=False)
    version: str = element("FirmwareVersion", min_length=1, max_length=8)
    device_list: str = element("DeviceIDList")

    @field_validator("device_list")
    @classmethod
    def _lists_devices(cls, text: str) -> str:
        given = text.split(",")
        try:
            if len(given) <= MOST_FIRMWARE_DEVICES:
                return ",".join(dict.fromkeys(map(eui64, given)))
        except ValueError:
            pass
        raise ValueError(f"it must be up to {MOST_FIRMWARE_DEVICES:,} Device IDs, with commas between them")

    @cached_property
    def octets(self) -> bytes:
        return b64decode("".join(self.encoded_image.split()), validate=True)

    @property
    def listed_version(self) -> str:
        """The version as the Central Products List writes it."""
        return self.version.upper().zfill(8)

    @cached_property
    def image_hash(self) -> str:
        """The image's hash, in hexadecimal. Raises Rejected if the image is too large or cannot be read."""
        try:
            require(len(self.octets) <= LARGEST_FIRMWARE_IMAGE, "E110105")
            return OtaImage.decode(self.octets).hash.hex().upper()
        except (ProtocolError, ValueError) as error:
            raise Rejected("E110105") from error

    def check(self, case: RequestCase) -> None:
        """Check that the version and hash are listed for some model (6.1(i)). `answer` checks each device's own."""
        image_hash = self.image_hash
        listed = [each for model, each in case.lists.image_hashes.items() if model.firmware == self.listed_version]
        require(listed, "E110101")
        require(image_hash in listed, "E110103")

    def answer(self, case: RequestCase, records: DspRecords) -> Answer:
        """Store a transfer for each device that may have the image, and warn of the others."""
        left_out, job = defaultdict[str, list[str]](list), FirmwareJob(request_id=case.header.id)
        for some in pieces(self.device_list.split(","), _AT_ONCE):
            problems = dict.fromkeys(_being_sent_another(records.session, some), _IN_PROGRESS)
            problems |= obstacles(
                records.session, case.reference, case.user, some, self.listed_version, self.image_hash, case.now
            )
            for each in filter(problems.__contains__, some):
                left_out[problems[each]].append(each)
            if rows := [self._transfer(case, each) for each in some if each not in problems]:
                records.session.execute(insert(FirmwareTransfer), rows)
        lists = (optional(name, ",".join(left_out.get(name, ()))) for name in _WARNINGS)
        warning = sr("DSPUpdateFirmwareWarning", *lists) if left_out else None
        return Answer(
            warning, "W110101" if left_out else SUCCESS, Start(workflow_types.FIRMWARE_UPDATE, job, job.workflow_id)
        )

    def _transfer(self, case: RequestCase, device_id: str) -> dict[str, object]:
        return {
            "request_id": case.header.id,
            "device_id": device_id,
            "version": self.listed_version,
            "image_hash": self.image_hash,
            "asked_at": case.now,
            "next_at": case.now,
        }


def _being_sent_another(session: Transaction, ids: Sequence[str]) -> Sequence[str]:
    transfer = FirmwareTransfer
    under_way = select(transfer.device_id).where(transfer.device_id.in_(ids), transfer.state == TransferState.SENDING)
    return session.scalars(under_way).all()


class ActivateFirmware(CriticalRequest, FutureDated, tag="ActivateFirmware"):
    """The request to make a device run the image that it holds."""

    variant, targets, may_end_a_suspension = "11.3", UPGRADABLE, True

    image_hash: str = element("FirmwareHash", pattern="^[0-9A-Fa-f]{64}$")

    def check(self, case: RequestCase) -> None:
        device = case.subject
        assert device
        if device.status is Status.SUSPENDED and not self.only_cancels:  # SRPD 2.1(a)
            require(self.image_hash.upper() in case.lists.image_hashes.values(), "E5")
        if device.device_type is DeviceType.CHF:  # It is its Import Supplier's (16.1(e)(i)).
            meters = [each for each in case.devices.values() if each.device_type is DeviceType.ESME and each.mpxn]
            require(case.is_registered(case.user, [each.mpxn or "" for each in meters]), "E4")
            require(all(each.supplier_id in (None, case.header.originator) for each in meters), "E64")

    def carry_out(self, call: DeviceCall) -> Content:
        call.once(DeviceEvent.FIRMWARE_ACTIVATED, partial(self._activate, call), Association.FIRMWARE)
        version = images.read_version(call.open(Association.FIRMWARE))
        call.note_firmware(version)
        return _activation("success"), ra("FirmwareVersion", version)

    def _activate(self, call: DeviceCall, device: DlmsSession) -> None:
        held = images.read_held_hash(device)
        if held != bytes.fromhex(self.image_hash):
            raise Unsuccessful(_activation("hashMismatch" if held else "noImageHeld"))
        authority = call.authority_to_activate()
        try:
            device.action(objects.IMAGE_ACTIVATE, authority)
        except Declined as refusal:
            raise Unsuccessful(_activation("activationFailure")) from refusal

    def record(self, case: RequestCase, response: Element, records: DspRecords) -> None:
        device, version = records.devices[case.header.target], response.findtext(".//{*}FirmwareVersion", "")
        _record_version(case, device, version, records)
        if device.device_type is DeviceType.CHF:
            status = sr("FirmwareVersionUpdateStatus", "ActivationSuccessful")
            news = sr("SMETS1CHFirmwareNotification", sr("DeviceID", device.id), sr("FirmwareVersion", version), status)
            for user_id in set(_suppliers(case)) - {case.header.originator}:
                records.post.alert(user_id, "N57", news)


def _activation(status: str) -> Element:
    return ra("ActivateImageResponseCode", ra("ASN1Status", status), ResponseCode=str(_ACTIVATION_CODES.index(status)))


class ReadFirmwareVersion(DeviceRequest, FutureDated, tag="ReadFirmwareVersion"):
    """The request to read the version of the firmware that a device is running."""

    variant, senders, targets = "11.2", SUPPLIER_OR_NETWORK, (*UPGRADABLE, DeviceType.GPF)

    def carry_out(self, call: DeviceCall) -> Content:
        assert call.case.subject
        is_hub = call.case.subject.device_type in HUB  # A GPF has its CHF's firmware.
        version = images.read_version(call.open(kind=DeviceType.CHF if is_hub else None))
        call.note_firmware(version)
        yield ra("FirmwareVersion", version)

    def record(self, case: RequestCase, response: Element, records: DspRecords) -> None:
        """Correct the inventory if the device gives another version, and tell its suppliers (Inventory
        Procedures 2.2).
        """
        device, version = records.devices[case.header.target], response.findtext(".//{*}FirmwareVersion", "")
        if version != device.model.firmware:
            mismatch = sr(
                "FirmwareVersionMismatch",
                sr("DeviceID", device.id),
                sr("DeviceType", device.device_type),
                sr("FirmwareVersionSMI", device.model.firmware),
                sr("FirmwareVersionDevice", version),
            )
            is_listed = _record_version(case, device, version, records)
            for user_id in _suppliers(case):
                records.post.alert(user_id, "N49" if is_listed else "N50", mismatch)


def _suppliers(case: RequestCase) -> list[str]:
    return registered_users(case.reference, case.devices, case.header.target, ("supplier",), case.now.date())


def _record_version(case: RequestCase, device: InventoryDevice, version: str, records: DspRecords) -> bool:
    """Record a device's firmware version, and return whether its model is then on the Central Products List.

    A listed model ends a suspension (Inventory Procedures 7.3).
    """
    units = records.at_hub(device.chf, *HUB) if device.device_type in HUB else [device]
    for each in units:
        each.model = each.model.model_copy(update={"firmware": version})
    smets_version = next(filter(None, (case.lists.certified.get(each.model) for each in units)), None)
    for each in units if smets_version else ():
        each.smets_version = smets_version
        records.change(each, InventoryEvent.RESTORED)
    return smets_version is not None
