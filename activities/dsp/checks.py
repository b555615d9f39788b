"""The checks on a Commissioning Request (TMAD Tables 8.7.1 and 8.7.3). The first to fail gives the Response Code."""

import re
from datetime import datetime

from sqlalchemy.orm import Session

from domain.devices import DeviceType
from domain.parties import Role
from schemas import duis
from security.certificates import Certificate
from storage.reference import Lists, Reference
from storage.tables.dsp import InventoryDevice

_ROLES = {"Supplier": Role.SUPPLIER, "NetworkOperator": Role.NETWORK_OPERATOR}


class Rejected(Exception):
    def __init__(self, code: str) -> None:
        super().__init__(code)
        self.code = code


def require(condition: object, code: str) -> None:
    if not condition:
        raise Rejected(code)


def check_sender(header: duis.RequestHeader, signer: Certificate, lists: Lists) -> None:
    require((header.reference, header.variant) in duis.COMMISSIONING_REQUESTS, "E48")
    require(lists.repository.role_of(signer) is Role.COMMISSIONING_PARTY_XML_SIGNING, "C2")
    require(header.originator == signer.entity, "E100")


def smets1_device(session: Session, device_id: str, code: str) -> InventoryDevice:
    """A CAD is in no version of SMETS, and passes both C4 and C5."""
    device = session.get(InventoryDevice, device_id)
    if device and (device.device_type is DeviceType.CAD or re.match(r"SMETS ?V?1\b", device.smets_version or "")):
        return device
    raise Rejected(code)


def check_handover(
    body: duis.Handover, target: InventoryDevice, reference: Reference, now: datetime
) -> list[Certificate]:
    lists = reference.lists()
    try:
        certificates = [Certificate.from_base64(text) for _, text in body.replacements if text]
    except ValueError as error:
        raise Rejected("E1007") from error
    role = _ROLES.get(body.role)
    require(role and all(lists.repository.role_of(each) is role for each in certificates), "C062199")
    parties = {party and party.signifier for party in (lists.parties.get(each.entity or "") for each in certificates)}
    require(len(parties) == 1 and None not in parties, "C062197")
    registered = reference.registrations([target.mpxn]).on(target.mpxn, now.date())
    if role is Role.SUPPLIER:
        require(registered and {registered.supplier} == parties, "C062196")
    else:
        require(registered and {registered.network_operator} == parties, "C062195")
    return certificates
