"""The checks on a request about a SMETS2+ device (SRPD 6.1, 6.2), and on a Signed Pre-Command (7.1)."""

from base64 import b64decode
from dataclasses import dataclass
from functools import cached_property
from typing import Self

from sqlalchemy import select
from sqlalchemy.orm import Session

from activities.dsp.smets2.records import is_smets2
from activities.duis.request_checks import Rejected, RequestCase, SelfChecking, is_smets1, require
from activities.duis.requests import smets2
from activities.duis.smets2.transform import CRITICAL_REQUESTS, NON_CRITICAL_REQUESTS, TO_BE_TRANSFORMED, Update
from devices.protocols.gbcs import credentials
from devices.protocols.gbcs.catalogue import read_command
from devices.protocols.gbcs.messages import Message
from devices.protocols.octets import ProtocolError
from domain.devices import DeviceType
from domain.inventory import IN_SERVICE
from domain.smets2 import is_second_generation
from schemas.duis import requests as duis
from schemas.rpc.calls import InventoryEntry
from security.certificates import Certificate, CertificateError
from security.device_certificates import device_of, from_der
from storage.tables.dsp import InventoryDevice
from storage.tables.smets2 import Smets2Device

BY_WAN, BY_HAND = (1, 3, 5, 7), (2, 3, 6, 7)
"""The Command Variants whose Command goes to the device, and those whose Command goes back to the User."""
_ABOUT_THE_INVENTORY = ("8.2", "8.3", "8.4", "8.13", "12.2")
_OFFERED = (*CRITICAL_REQUESTS, *NON_CRITICAL_REQUESTS, *_ABOUT_THE_INVENTORY)


def concerns_smets2(case: RequestCase, session: Session) -> bool:
    """Return whether a request is about a SMETS2+ device, and so gets the checks in this module."""
    body = case.request.body
    if body is None or case.is_commissioning:
        return False
    if case.subject:
        return not is_smets1(case.subject) and is_smets2(session, case.subject.id)
    if isinstance(body, duis.DevicePrenotification):
        return is_second_generation(case.lists.certified.get(body.certified_model))
    return not body.for_smets1


def _certificate(text: str) -> Certificate:
    try:
        return from_der(b64decode(text))
    except (ValueError, CertificateError) as error:
        raise Rejected("E1007") from error


def _supply_point_added_by(body: duis.Body) -> str | None:
    """Return the MPxN of a meter that the request adds to a HAN, if it adds one.

    The schema lets a removal have the details of an addition too. They give its sender no right.
    """
    if isinstance(body, duis.UpdateHanDeviceLog) and body.request_type == "Add" and body.add:
        return body.add.import_mpxn
    return None


@dataclass(frozen=True)
class Smets2Case(RequestCase):
    """A request that concerns a SMETS2+ device, with the checks of SRPD 6.1 as they apply to those."""

    former_points: tuple[tuple[str, str], ...] = ()
    """Each hub that has been replaced, with each supply point that its replacement now has."""

    @classmethod
    def of(cls, case: RequestCase, session: Session) -> Self:
        """Make one from a plain case, adding the supply points of any hub that has been replaced."""
        hubs = [each.id for each in case.devices.values() if each.device_type is DeviceType.CHF]
        moved = select(Smets2Device.id, InventoryDevice.mpxn).where(Smets2Device.id.in_(hubs))
        moved = moved.join(InventoryDevice, InventoryDevice.chf == Smets2Device.replaced_by)
        former = tuple((hub, mpxn) for hub, mpxn in session.execute(moved) if mpxn)
        return cls(case.request, case.signer, case.devices, case.reference, case.now, former_points=former)

    @property
    def is_critical(self) -> bool:
        return self.header.variant in CRITICAL_REQUESTS

    @cached_property
    def certificates(self) -> dict[str, Certificate]:
        if not isinstance(self.body, Update):
            return {}
        return {name: _certificate(text) for name, text in self.body.replacements if text}

    @cached_property
    def signed_pre_command(self) -> Message:
        """The Command in a Signed Pre-Command. Raises Rejected, unless it is of the request that the header names."""
        header, body = self.header, self.body
        assert isinstance(body, duis.SignedPreCommand)
        try:
            command = read_command(message := Message.decode(b64decode(body.payload)))
        except (ValueError, ProtocolError) as error:
            raise Rejected("E51") from error
        require(message.heading == (header.originator, header.target, header.counter), "E51")
        require(message.code in CRITICAL_REQUESTS[header.variant] and not (message.mac or message.further), "E51")
        at = command.at if isinstance(command, credentials.UpdateCredentials) else None
        due = credentials.NEVER if body.only_cancels else body.due and body.due.replace(microsecond=0)
        require(at == due, "E51")
        return message

    def supply_points(self, device: InventoryEntry) -> list[str]:
        """Return a device's supply points. One at a hub that has been replaced has those of the new hub."""
        return super().supply_points(device) or [mpxn for hub, mpxn in self.former_points if hub == device.chf]

    def points_at(self, chf: str | None) -> list[str]:
        """Return the supply points of a hub's meters."""
        return self.supply_points(InventoryEntry(id=chf, device_type=DeviceType.CHF, chf=chf)) if chf else []

    def check(self) -> None:
        """Make every check in order, and raise Rejected at the first that fails."""
        if not self.body.targets:
            self._clause_6_1()
            return
        self._verify()
        kind = duis.OFFERED[self.header.variant]
        require(self.header.originator in self.lists.parties, "E1")  # 6.1(b), 7.1(b)
        require(not self.user.suspended, "E3")
        require(self.user.role in kind.senders, "E2")
        require(self.subject, "E19")
        require(self.subject and self.subject.device_type in kind.targets, "E11")
        self._check_users_signature()  # 6.1(d), (e); 7.1(c), (d)
        if isinstance(self.body, duis.SignedPreCommand):
            _ = self.signed_pre_command
        else:
            self._check_service_request()

    def is_offered(self) -> bool:
        return self.header.variant in _OFFERED

    def allowed_command_variants(self) -> tuple[int, ...]:
        if isinstance(self.body, duis.SignedPreCommand):
            return self.body.command_variants if self.is_critical else ()
        if self.body.targets:
            return (TO_BE_TRANSFORMED,) if self.is_critical else (1, 2, 3)
        return self.body.command_variants

    def _check_service_request(self) -> None:
        """Make the checks that a Signed Pre-Command does not get.

        A Critical request is spared (c) and (f), as the device knows for itself whose signature to obey.
        """
        body = self.body
        assert self.subject
        if not self.is_critical:
            require(self.subject.status in IN_SERVICE or isinstance(body, duis.ChangeOfSupplier), "E5")  # (c)
            self._check_whose_it_is()
        if isinstance(body, SelfChecking):
            body.check(self)
        if isinstance(body, duis.ChangeOfSupplier):
            self._check_change_of_supplier(body)  # (g)
        self._check_every_certificate()
        if isinstance(body, duis.Handover):
            self._table_8_7_3()

    def _check_whose_it_is(self) -> None:
        """Check that the sender is registered for the device: (f), (h) and (k), with 6.2(a) and (b).

        A new hub is nobody's until it has a meter.
        """
        body = self.body
        assert self.subject
        points = self.points_at(self.subject.chf)
        if mpxn := _supply_point_added_by(body):
            require(self.is_registered(self.user, [mpxn]), "E4")
        elif isinstance(body, smets2.RestoreHanLog | smets2.RestoreGpfLog):
            old = self.devices.get(body.device_id)
            require(old and old.device_type is self.subject.device_type and old.id != self.subject.id, "E081202")
            require(old and self.is_registered(self.user, self.points_at(old.chf)), "E081204")
            require(not points or self.is_registered(self.user, points), "E4")
        elif isinstance(body, duis.Unjoin) and self._unjoins_an_old_gpf(body):  # SRPD 10.2
            require(self.is_registered(self.user, points), "E4")
        elif points or not isinstance(body, duis.UpdateHanDeviceLog):
            self._check_eligibility()

    def _unjoins_an_old_gpf(self, body: duis.Unjoin) -> bool:
        other, target = self.devices.get(body.device_id), self.subject
        if other is None or target is None:
            return False
        is_gas_pair = (target.device_type, other.device_type) == (DeviceType.GSME, DeviceType.GPF)
        return is_gas_pair and other.chf != target.chf

    def _check_every_certificate(self) -> None:
        """Check that each certificate in the request is valid: (j)."""
        body = self.body
        self._check_certificates()
        for text in body.path if isinstance(body, Update) else ():
            self._confirm_validity(_certificate(text), "E1007")
        if isinstance(body, smets2.UpdateDeviceCertificate):
            self._confirm_validity(certificate := _certificate(body.certificate), "E1007")
            require(device_of(certificate.x509) == self.header.target, "E1007")
