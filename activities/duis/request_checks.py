"""The checks on a request that the DSP makes, and that the S1SP makes again for itself (SRPD 6.1, 16.1; TMAD 8.7).

The first to fail gives the Response Code. tests/test_check_tables.py fails if one is written here and never made.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, datetime
from functools import cached_property
from typing import TypeVar

from domain.devices import DeviceType
from domain.identifiers import supply_point_key
from domain.inventory import IN_SERVICE, Status
from domain.parties import Role
from schemas.duis import requests as duis
from schemas.duis.handlers import Handlers
from schemas.rpc.calls import InventoryEntry
from schemas.user_files.reference import PartyId
from schemas.xml.parsing import Element
from security.certificates import Certificate, CertificateError
from security.signatures import SignatureError, verify
from storage.reference import Lists, Reference

H = TypeVar("H")

_SIGNING_ROLES = {"supplier": (Role.XML_SIGN, Role.SUPPLIER), "network": (Role.XML_SIGN, Role.NETWORK_OPERATOR)}
_REMOTE_PARTY_ROLES = {"Supplier": Role.SUPPLIER, "NetworkOperator": Role.NETWORK_OPERATOR}
_COMMISSIONING_ROLES = (Role.COMMISSIONING_PARTY_XML_SIGNING, Role.COMMISSIONING_PARTY_FILE_SIGNING)
_HANDOVER_CODES = {"C062199": "E062101", "C062197": "E062102", "C062196": "E062102", "C062195": "E062102"}


class Rejected(Exception):
    """The refusal of a request, with its Response Code."""

    def __init__(self, code: str) -> None:
        super().__init__(code)
        self.code = code


def require(condition: object, code: str) -> None:
    """Raise Rejected with this Response Code unless the condition holds."""
    if not condition:
        raise Rejected(code)


def handler_for(body: duis.Body, handlers: Handlers[H]) -> H:
    """Return a request's handler. One that nothing handles is Rejected as a request that is not offered."""
    handler = handlers.find(body)
    if handler is None:
        raise Rejected("E56")
    return handler


def is_smets1(device: InventoryEntry | None) -> bool:
    """Return whether this is a SMETS1 device. A CAD is in no version of SMETS, and passes."""
    return bool(
        device and (device.device_type is DeviceType.CAD or re.match(r"SMETS ?V?1\b", device.smets_version or ""))
    )


def authenticate(root: Element, lists: Lists) -> tuple[duis.Request, Certificate | None]:
    """Read a request, and return it with the certificate that has signed it.

    A request whose signature fails has no certificate. It is read only to say which check refuses it.
    """
    try:
        signed = verify(root, lists.repository)
    except SignatureError:
        return duis.Request.read(root), None
    return duis.Request.read(signed.root), signed.certificate


class SelfChecking(duis.Body):
    """A body that has checks of its own."""

    def check(self, case: "RequestCase") -> None:
        """Make this body's own checks. They run wherever those of 6.1 do, once the sender is known. Raises Rejected."""


@dataclass(frozen=True)
class RequestCase:
    """A request with all that is needed to check it: its signer, its devices, the reference data and the time.

    A bare letter in a docstring here, such as (f), is that paragraph of SRPD 6.1.
    """

    request: duis.Request
    signer: Certificate | None
    devices: Mapping[str, InventoryEntry]
    """The devices that the request names, and the others at their hubs."""
    reference: Reference
    now: datetime
    schedule_id: int | None = None
    """The schedule for which the DSP made the request, if any. It is then spared (c) to (e) (SRPD 18.1(d)(iv)(D))."""

    @property
    def header(self) -> duis.RequestHeader:
        return self.request.header

    @property
    def body(self) -> duis.Body:
        assert self.request.body
        return self.request.body

    @cached_property
    def lists(self) -> Lists:
        return self.reference.lists()

    @cached_property
    def is_commissioning(self) -> bool:
        """Whether the request is from the Commissioning Party, by its signer's role or by its originator."""
        role = self.signer and self.lists.repository.role_of(self.signer)
        return role in _COMMISSIONING_ROLES or self.header.originator in self.lists.commissioning_party_ids

    @property
    def user(self) -> PartyId:
        """The User that sent the request."""
        return self.lists.parties[self.header.originator]

    @property
    def subject(self) -> InventoryEntry | None:
        """The device that the request is about."""
        if self.request.body is None:
            return None
        return self.devices.get(self.header.target if self.body.targets else self.body.other_device or "")

    @cached_property
    def certificates(self) -> dict[str, Certificate]:
        """The replacement certificates in a handover or a change of supplier, by field."""
        if not isinstance(self.body, duis.Handover | duis.ChangeOfSupplier):
            return {}
        try:
            return {name: Certificate.from_base64(text) for name, text in self.body.replacements if text}
        except ValueError as error:
            raise Rejected("E1007") from error

    def supply_points(self, device: InventoryEntry) -> list[str]:
        """Return a device's own MPxN, or else those of its hub's meters."""
        if device.mpxn:
            return [device.mpxn]
        return [each.mpxn for each in self.devices.values() if each.mpxn and device.chf and each.chf == device.chf]

    def is_registered(self, party: PartyId | None, points: list[str]) -> bool:
        """Return whether the party is the supplier or network operator of one of these supply points.

        What counts is the day on which the request is to be carried out, or all the days that it is about.
        """
        if days := self.body.days(self.now):
            return party is not None and any(self._is_registered_throughout(party, each, *days) for each in points)
        due = self.body.due
        day = (due if due and self.now < due < duis.NEVER else self.now).date()
        registrations = self.reference.registrations(points)
        rows = [row for each in points if (row := registrations.on(each, day))]
        if due == duis.NEVER:  # A supplier that is still to gain the device may cancel what it has asked for.
            rows += (row for each in registrations.rows.values() for row in each if row.effective_from > day)
        names = (row.supplier if party and party.role == "supplier" else row.network_operator for row in rows)
        return party is not None and party.signifier in names

    def _is_registered_throughout(self, party: PartyId, point: str, first: date, last: date) -> bool:
        """Return whether the party is registered for a supply point on all of these days: (f)(i)."""
        rows = self.reference.registrations([point]).during(point, first, last)
        return {row.supplier if party.role == "supplier" else row.network_operator for row in rows} == {party.signifier}

    def check_certificate(self, text: str | None) -> None:
        """Check that a certificate in Base64 is valid, if the body has one: (j)."""
        try:
            if text:
                self._confirm_validity(Certificate.from_base64(text), "E1007")
        except ValueError as error:
            raise Rejected("E1007") from error

    def check(self) -> None:
        """Make every check in order, and raise Rejected at the first that fails."""
        if self.is_commissioning:
            self._table_8_7_1()
        else:
            self._clause_6_1()
        if isinstance(self.body, duis.Handover):
            self._table_8_7_3()

    def _table_8_7_1(self) -> None:
        """Make the checks on a Commissioning Request (TMAD Table 8.7.1)."""
        header = self.header
        require(
            header.variant in duis.COMMISSIONING_REQUESTS and header.reference == duis.reference_of(header.variant),
            "E48",
        )
        signer = self._authentic_signer()
        require(self.lists.repository.role_of(signer) is Role.COMMISSIONING_PARTY_XML_SIGNING, "C2")
        require(header.originator == signer.entity, "E100")
        self._verify()
        if self.body.targets:
            require(is_smets1(self.subject), "C4")
            require(not self.body.other_device or is_smets1(self.devices.get(self.body.other_device)), "C5")
            self._check_device()
            self._check_certificates()

    def _clause_6_1(self) -> None:
        """Make the checks on a User's request (SRPD 6.1)."""
        self._verify()
        body, header = self.body, self.header
        require(header.originator in self.lists.parties, "E1")
        require(not self.user.suspended, "E3")
        require(self.user.role in body.senders, "E2")
        if body.targets or isinstance(body, duis.DecommissionDevice | duis.UpdateInventory):
            require(self.subject and self.subject.in_inventory, "E19")
        if body.targets:
            self._check_device()
        if self.schedule_id is None or not body.can_be_scheduled:
            self._check_users_signature()
        require(not body.targets or is_smets1(self.subject), "E60")
        if isinstance(body, SelfChecking):
            body.check(self)
        self._check_eligibility()
        if isinstance(body, duis.ChangeOfSupplier):
            self._check_change_of_supplier(body)
        self._check_certificates()
        if isinstance(body, duis.UpdateHanDeviceLog) and body.add and body.add.import_mpxn:
            require(self.is_registered(self.user, [body.add.import_mpxn]), "E4")  # (k)
        if header.command_variant == 4 and self.subject:
            require(self.subject.supplier_id in (None, header.originator), "E64")

    def _verify(self) -> None:
        """Check that the request is well formed, and of a kind that is offered: (a)."""
        header = self.header
        require(header.reference == duis.reference_of(header.variant), "E48")
        require(header.variant in duis.OFFERED, "E56")
        require(self.request.body, "E49")
        require(self.is_offered(), "E56")
        require(header.command_variant in self.allowed_command_variants(), "E12")
        require(self.body.targets or header.target == self.lists.dsp_id, "E19")

    def is_offered(self) -> bool:
        """Return whether this generation of device takes the request."""
        return self.body.for_smets1

    def allowed_command_variants(self) -> tuple[int, ...]:
        return self.body.command_variants

    def _check_device(self) -> None:
        """Check that the device is of a type that takes the request, and is in service: (c)."""
        assert self.subject
        require(self.subject.device_type in self.body.targets, "E11")
        require(self.subject.status in IN_SERVICE or self.is_spared_by(self.subject.status), "E5")

    def is_spared_by(self, status: Status | None) -> bool:
        """Return whether the request may go to a device, or through a hub, with this out-of-service status.

        The exceptions are those of SRPD 2.1.
        """
        body = self.body
        if status is Status.SUSPENDED and (body.may_end_a_suspension or self.schedule_id is not None):
            return True
        only_makes_a_utrn = isinstance(body, duis.TopUp) and self.header.command_variant == 2
        return only_makes_a_utrn or isinstance(body, duis.ChangeOfSupplier)

    def _check_users_signature(self) -> None:
        signer = self._authentic_signer()
        require(self.lists.repository.role_of(signer) in _SIGNING_ROLES[self.user.role], "E65")
        owner = self.lists.parties.get(signer.entity or "")
        require(owner and owner.signifier == self.user.signifier, "E100")

    def _authentic_signer(self) -> Certificate:
        """Return the signer's certificate, if the signature holds and the certificate is valid: (d) and (e)."""
        if self.signer is None:
            raise Rejected("E100")
        self._confirm_validity(self.signer, "E100")
        require("digital_signature" in self.signer.usage, "E65")
        return self.signer

    def _check_eligibility(self) -> None:
        """Check that the sender is registered for the device: (f), with its exceptions in 6.2(a) and 18.1(b)(ii).

        TMAD 3.3 has its own rule for adding a device.
        """
        body, device = self.body, self.subject
        if device is None or isinstance(body, duis.ReadInventory | duis.DevicePrenotification):
            return
        points, other = self.supply_points(device), self.devices.get(body.other_device or "")
        if isinstance(body, duis.Join) and other and (device.device_type, other.device_type) == ("GSME", "GPF"):
            points = self.supply_points(other.model_copy(update={"mpxn": None}))
        if body.reads_the_meter and device.device_type is DeviceType.GPF and not device.mpxn:
            gas_meters = (each for each in self.devices.values() if each.device_type is DeviceType.GSME)
            points = [each.mpxn for each in gas_meters if each.mpxn and each.chf == device.chf]
        if isinstance(body, duis.UpdateInventory):
            adder = self.lists.parties.get(device.added_by)
            if not points and adder and adder.signifier == self.user.signifier:
                return
            require(self.user.role == "supplier", "E4")
        require(self.is_registered(self.user, points), "E4")

    def _check_change_of_supplier(self, body: duis.ChangeOfSupplier) -> None:
        """Check that the new certificates are the sender's own, and that the MPxN is the device's: (g)."""
        assert self.subject
        for each in self.certificates.values():
            owner = self.lists.parties.get(each.entity or "")
            is_ours = owner and owner.signifier == self.user.signifier
            require(is_ours and self.lists.repository.role_of(each) is Role.SUPPLIER, "E062301")
        require(supply_point_key(body.import_mpxn) == supply_point_key(self.subject.mpxn or ""), "E062302")

    def _check_certificates(self) -> None:
        """Check that each replacement certificate is valid: (j)."""
        for each in self.certificates.values():
            self._confirm_validity(each, "E1007")

    def _table_8_7_3(self) -> None:
        """Check that a handover's certificates are those of the device's registered party (TMAD Table 8.7.3).

        A User's handover must pass the same checks, under codes that the DUIS schema has.
        """
        body, device = self.body, self.subject
        assert device
        assert isinstance(body, duis.Handover)
        role, given = _REMOTE_PARTY_ROLES.get(body.role), self.certificates.values()
        owners = [self.lists.parties.get(each.entity or "") for each in given]
        try:
            require(role and all(self.lists.repository.role_of(each) is role for each in given), "C062199")
            require(all(owners) and len({each.signifier for each in owners if each}) == 1, "C062197")
            registered = self.is_registered(owners[0], [device.mpxn] if device.mpxn else [])
            require(registered, "C062196" if role is Role.SUPPLIER else "C062195")
        except Rejected as rejection:
            raise Rejected(rejection.code if self.is_commissioning else _HANDOVER_CODES[rejection.code]) from None
        if role is Role.SUPPLIER and (holder := self.lists.parties.get(device.supplier_id or "")) and owners[0]:
            require(holder.signifier == owners[0].signifier, "E062103")

    def _confirm_validity(self, certificate: Certificate, code: str) -> None:
        try:
            self.lists.repository.confirm_validity(certificate, self.now)
        except CertificateError as error:
            raise Rejected(code) from error
