"""What a device's Trust Anchor Cells must hold before it is delivered or installed (Inventory Procedures 3)."""

from collections.abc import Collection, Iterator, Mapping
from datetime import datetime

from devices.protocols.gbcs.cells import CELLS, Cell, RemoteRole
from devices.protocols.gbcs.codes import DeviceKind
from domain.parties import Role
from security.certificates import CertificateError
from security.device_certificates import from_der
from storage.reference import Lists

_ALLOWED: Mapping[RemoteRole, tuple[Role, ...]] = {
    RemoteRole.ROOT: (Role.ROOT,),
    RemoteRole.RECOVERY: (Role.RECOVERY,),
    RemoteRole.ACCESS_CONTROL_BROKER: (Role.ACCESS_CONTROL_BROKER,),
    RemoteRole.TRANSITIONAL_COS: (Role.TRANSITIONAL_COS,),
    RemoteRole.SUPPLIER: (Role.SUPPLIER, Role.ACCESS_CONTROL_BROKER),
    RemoteRole.NETWORK_OPERATOR: (Role.NETWORK_OPERATOR, Role.SUPPLIER, Role.ACCESS_CONTROL_BROKER),
    RemoteRole.WAN_PROVIDER: (Role.WAN_PROVIDER,),
}
"""The roles whose certificates may be in the cells of each role, from the table in 3.2."""


def faults_in(
    kind: DeviceKind, cells: Mapping[str, bytes], lists: Lists, now: datetime, parties: Collection[str] = ()
) -> Iterator[str]:
    """Yield a message for each of a device's cells that does not hold what it must.

    `parties` are the Signifiers of its supplier, its network operator, and any other supplier that consents.
    """
    for cell in CELLS[kind]:
        try:
            _confirm(cell, cells.get(cell.name), lists, now, parties)
        except CertificateError as error:
            yield f"the {kind.name}'s cell {cell.name.lower()}: {error}"


def _confirm(cell: Cell, der: bytes | None, lists: Lists, now: datetime, parties: Collection[str]) -> None:
    if der is None:
        raise CertificateError("it is empty")
    certificate = from_der(der)
    lists.repository.confirm_validity(certificate, now)
    role, owner = lists.repository.role_of(certificate), lists.parties.get(certificate.entity or "")
    if role not in _ALLOWED[cell.role]:
        raise CertificateError(f"its certificate is of the role {role}")
    if cell.usage not in certificate.usage:
        raise CertificateError("its certificate has another keyUsage")
    if role in (Role.SUPPLIER, Role.NETWORK_OPERATOR) and not (owner and owner.signifier in parties):
        raise CertificateError("its certificate is another party's")
