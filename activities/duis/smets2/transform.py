"""Transform: from a DUIS request to the GBCS Command that it stands for (SRPD 6.5(a), 8.2(a), 9.1(a), 11.1)."""

from base64 import b64decode
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from activities.duis.request_checks import Rejected, require
from activities.duis.requests import smets2
from activities.duis.requests.supply_point import SetImportMpxn
from devices.protocols.gbcs import credentials, electricity, gas, han
from devices.protocols.gbcs.base import Command
from devices.protocols.gbcs.cells import Cell, RemoteRole, Usage
from devices.protocols.gbcs.codes import CRITICAL, DeviceKind, UseCase
from devices.protocols.gbcs.credentials import Floors, ReplacementMode
from devices.protocols.gbcs.messages import Heading, Message, Supplement
from schemas.duis import requests as duis

CRITICAL_REQUESTS: Mapping[str, tuple[UseCase, ...]] = {
    "6.15.1": (UseCase.CS02B_SUPPLIER, UseCase.CS02B_NETWORK),
    "6.15.2": (UseCase.CS02D,),
    "6.17": (UseCase.CS02C,),
    "8.1.1": (UseCase.ECS70, UseCase.GCS28),
    "8.7.1": (UseCase.CS03A1, UseCase.CS03A2, UseCase.CS03C),
    "8.8.1": (UseCase.CS04AC,),
}
"""The requests whose Commands the User signs, and the use cases that each can become."""
NON_CRITICAL_REQUESTS = ("4.1.1", "6.20.1", "6.21", "6.23", "6.24.1", "8.7.2", "8.8.2", "8.11", "8.12.1", "8.12.2")
TO_BE_TRANSFORMED = 4
"""The Command Variant of a Critical request."""

ROLES = {
    "Root": RemoteRole.ROOT,
    "Recovery": RemoteRole.RECOVERY,
    "Supplier": RemoteRole.SUPPLIER,
    "NetworkOperator": RemoteRole.NETWORK_OPERATOR,
    "ACB": RemoteRole.ACCESS_CONTROL_BROKER,
    "TransCoS": RemoteRole.TRANSITIONAL_COS,
}
_MODES = {"Supplier": ReplacementMode.SUPPLIER_BY_SUPPLIER, "NetworkOperator": ReplacementMode.NETWORK_BY_NETWORK}
_FIELDS = {
    "digital_signing": (Usage.SIGNING, False),
    "key_agreement": (Usage.AGREEMENT, False),
    "key_agreement_top_up": (Usage.AGREEMENT, True),
}
_ANSWERED_TO_A_NAMED_USER = (han.AddToHan, han.RemoveFromHan, han.RestoreHan, han.Join, han.Unjoin)
_LONGEST_JOIN, _LONGEST_INSTALL_CODE = 3600, 16
_YEARS = range(2000, 9000)

Update = duis.Handover | duis.ChangeOfSupplier | smets2.UpdateCredentials


@dataclass(frozen=True)
class TransformContext:
    """The facts that Transform needs and that are not in the request."""

    target: DeviceKind
    now: datetime
    other: DeviceKind = DeviceKind.TYPE_2
    other_certificate: bytes = b""
    """The other device's certificate for key agreement, if it is to be joined by method C (SRPD 11.1(b), (c))."""
    knows_the_sender: bool = True
    """Whether the target has the sender's certificates in its cells."""
    han_log: han.HanLog | None = None
    """The old CHF's Device Log, for a restoration."""
    gpf_log: tuple[han.LogEntry, ...] = ()
    """The old GPF's Device Log, for a restoration."""


def transform(request: duis.Request, around: TransformContext, dcc: Callable[[], tuple[str, int]]) -> Message:
    """Turn a request into its Command's message, unsigned. Raises Rejected.

    `dcc` gives the DCC's originator and counter, where the Command is not the User's own.
    """
    header, body = request.header, request.body
    assert body
    command = command_for(body, around)
    if not _is_the_dccs(body, command, around):
        return command.message(Heading(header.originator, header.target, header.counter))
    originator, counter = dcc()
    user = Supplement(header.originator, header.counter) if isinstance(command, _ANSWERED_TO_A_NAMED_USER) else None
    return command.message(Heading(originator, header.target, counter), user)


def _is_the_dccs(body: duis.Body, command: Command, around: TransformContext) -> bool:
    """Return whether the Command must go in the DCC's name.

    No User has a cell on a hub or a PPMID, nor on a device that it is still to be handed.
    """
    if body.variant in CRITICAL_REQUESTS:
        return False
    if isinstance(command, han.Join | han.Unjoin):
        return command.code in CRITICAL or not around.knows_the_sender
    return not isinstance(body, duis.ReadImportRegisters | SetImportMpxn)


def command_for(body: duis.Body, around: TransformContext) -> Command:
    """Return the Command that a request's body stands for. Raises Rejected."""
    match body:
        case duis.UpdateHanDeviceLog():
            return _whitelisting(body)
        case duis.CommissionDevice():
            return _clock(body, around.target)
        case duis.Join():
            return _join(body, around)
        case duis.Unjoin():
            is_signed = isinstance(body, duis.UnjoinCritical) or around.target is DeviceKind.PPMID
            return han.Unjoin(body.device_id, is_method_b=not is_signed)
        case duis.Handover() | duis.ChangeOfSupplier() | smets2.UpdateCredentials():
            return _update(body)
        case smets2.UpdateDeviceCertificate():
            return credentials.StoreCertificate(_der(body.certificate))
        case smets2.IssueCredentials():
            is_for_signing = body.credential_type == "Digital Signature"
            return credentials.IssueCredentials(Usage.SIGNING if is_for_signing else Usage.AGREEMENT)
        case smets2.RetrieveCredentials() if ROLES.keys() >= set(body.roles):
            return credentials.ProvideDetails(tuple(ROLES[each] for each in body.roles))
        case smets2.RestoreHanLog():
            if around.han_log is None:
                raise Rejected("E081202")
            return han.RestoreHan(around.han_log)
        case smets2.RestoreGpfLog():
            return han.RestoreGpfLog(around.gpf_log)
        case SetImportMpxn() if body.mpans:
            return electricity.SetMpans(tuple(filter(None, (body.mpans.first, body.mpans.second))))
        case SetImportMpxn() if body.mprn:
            return gas.SetMprn(body.mprn, around.now.replace(microsecond=0))
        case duis.ReadImportRegisters() if around.target is DeviceKind.ESME:
            return electricity.ReadRegisters()
    raise Rejected("E56")


def _whitelisting(body: duis.UpdateHanDeviceLog) -> Command:
    if body.request_type == "Remove":
        return han.RemoveFromHan(body.device_id)
    if body.add is None:
        raise Rejected("E081101")
    install_code = bytes.fromhex(body.add.install_code)
    require(body.add.join_time_period <= _LONGEST_JOIN and 0 < len(install_code) <= _LONGEST_INSTALL_CODE, "E081102")
    return han.AddToHan(body.device_id, install_code, body.add.join_time_period)


def _clock(body: duis.CommissionDevice, target: DeviceKind) -> Command:
    require(body.current_time.year in _YEARS, "E1000")
    earliest = body.current_time.replace(tzinfo=body.current_time.tzinfo or UTC, microsecond=0)
    kind = gas.SetGasClock if target is DeviceKind.GSME else electricity.SetElectricityClock
    return kind(earliest, earliest + timedelta(seconds=body.tolerance))


def _join(body: duis.Join, around: TransformContext) -> Command:
    method = han.METHODS.get((around.target, around.other))
    if method is None:
        raise Rejected("E11")
    user_must_sign = method is not han.Method.B and around.target is not DeviceKind.PPMID
    require(user_must_sign == isinstance(body, duis.JoinCritical), "E080702")
    certificate = around.other_certificate if method is han.Method.C else b""
    return han.Join(method, han.LogEntry(body.device_id, around.other), certificate)


def _update(body: Update) -> Command:
    mode = ReplacementMode.SUPPLIER_BY_COS if isinstance(body, duis.ChangeOfSupplier) else _MODES.get(body.role)
    if mode is None:
        raise Rejected("E56")
    replacements = tuple((_cell(mode.role, name), _der(text)) for name, text in body.replacements if text)
    require(replacements, "E061501")
    at, floors = body.due and body.due.replace(microsecond=0), Floors(body.floor, body.top_up_floor)
    if body.only_cancels:
        at, floors = credentials.NEVER, Floors() if mode is ReplacementMode.SUPPLIER_BY_COS else floors
    path = tuple(map(_der, body.path))
    return credentials.UpdateCredentials(mode, replacements, path, floors, body.apply_time_checks, at)


def _cell(role: RemoteRole, field: str) -> Cell:
    if cell := Cell.of(role, *_FIELDS[field]):
        return cell
    raise Rejected("E061501")


def _der(text: str) -> bytes:
    try:
        return b64decode(text)
    except ValueError:
        raise Rejected("E1007") from None
