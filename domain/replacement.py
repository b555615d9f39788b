"""The requests with which a supplier brings new SMETS2+ devices into service, in their order."""

from collections.abc import Collection, Iterator
from enum import StrEnum

from domain.devices import DeviceType
from domain.model import Value

_CHF, _GPF, _ESME, _GSME, _PPMID = DeviceType.CHF, DeviceType.GPF, DeviceType.ESME, DeviceType.GSME, DeviceType.PPMID


class Action(StrEnum):
    """A DUIS request in a replacement. Its value is its Service Reference and a description."""

    DECOMMISSION = "8.3 Decommission the old {device}"
    REPORT_INSTALLED = "8.14.1 Report that the hub is installed"
    REPORT_RETURNED = "8.14.4 Report that the old hub is being returned"
    PRENOTIFY = "12.2 Pre-notify the {device}"
    WHITELIST = "8.11 Put the {device} on the HAN"
    COMMISSION = "8.1.1 Commission the {device}"
    SHOW_MPXN = "6.20.1 Have the {device} show its supply point"
    JOIN = "8.7 Join the {other} to the {device}"
    UNJOIN_OLD = "8.8.2 Unjoin the old {other} from the {device}"
    RESTORE_LOG = "8.12 Restore the Device Log of the {device}"
    HAND_TO_SUPPLIER = "6.21 Have the {device} handed over to its supplier"
    HAND_TO_NETWORK = "6.21 Have the {device} handed over to its network operator"
    MAKE_SIGNING_KEY = "6.17 Have the {device} make a new signing key"
    CERTIFY_SIGNING_KEY = "6.15.2 Give the {device} its new signing certificate"
    MAKE_AGREEMENT_KEY = "6.17 Have the {device} make a new key agreement key"
    CERTIFY_AGREEMENT_KEY = "6.15.2 Give the {device} its new key agreement certificate"
    REPLACE_CERTIFICATES = "6.15.1 Replace the supplier's certificates on the {device}"
    READ = "4.1.1 Take the opening reading of the {device}"


class ReplacementStep(Value):
    """One request of a replacement, and the devices that it is about."""

    action: Action
    device: DeviceType
    other: DeviceType | None = None

    def __str__(self) -> str:
        return self.action.format(device=self.device, other=self.other)


_NEW_KEYS = (
    *(Action.MAKE_SIGNING_KEY, Action.CERTIFY_SIGNING_KEY),
    *(Action.MAKE_AGREEMENT_KEY, Action.CERTIFY_AGREEMENT_KEY),
)


def _do(device: DeviceType, *actions: Action) -> Iterator[ReplacementStep]:
    return (ReplacementStep(action=each, device=device) for each in actions)


def _join(device: DeviceType, other: DeviceType) -> ReplacementStep:
    return ReplacementStep(action=Action.JOIN, device=device, other=other)


def steps_for_a_home(old: Collection[DeviceType], new: Collection[DeviceType]) -> Iterator[ReplacementStep]:
    """Yield the requests that replace a home's old devices with new (Inventory Procedures 4 and 5.2).

    A supply point leaves its old meter before it is given to the new one.
    """
    meters = [each for each in (_ESME, _GSME) if each in new]
    for device in (each for each in (_ESME, _GSME, _PPMID, _CHF) if each in old):
        yield from _do(device, Action.DECOMMISSION)
    yield from _do(_CHF, Action.REPORT_INSTALLED)
    for meter in meters:
        yield from _do(meter, Action.PRENOTIFY, Action.WHITELIST, Action.COMMISSION, Action.SHOW_MPXN)
    if _GSME in new:
        yield from _commission_the_gpf()
    if _PPMID in new:
        yield from _do(_PPMID, Action.PRENOTIFY, Action.WHITELIST)
        for meter in meters:
            yield from (_join(meter, _PPMID), _join(_PPMID, meter))
    if _PPMID in new and _GSME in new:
        yield _join(_GPF, _PPMID)
    yield from _do(_ESME, Action.HAND_TO_NETWORK)
    for meter in meters:
        yield from _do(meter, *_NEW_KEYS, Action.REPLACE_CERTIFICATES)
    yield from _do(_ESME, Action.READ)


def steps_for_a_hub(*, has_gas: bool) -> Iterator[ReplacementStep]:
    """Yield the requests that replace a SMETS2+ home's hub (SRPD 10.1)."""
    yield from _do(_CHF, Action.REPORT_INSTALLED, Action.RESTORE_LOG)
    if has_gas:
        yield from _do(_GPF, Action.RESTORE_LOG)
        yield ReplacementStep(action=Action.UNJOIN_OLD, device=_GSME, other=_GPF)
        yield from _commission_the_gpf()
    yield from _do(_CHF, Action.DECOMMISSION, Action.REPORT_RETURNED)


def _commission_the_gpf() -> Iterator[ReplacementStep]:
    yield _join(_GSME, _GPF)
    yield from _do(_GPF, Action.HAND_TO_SUPPLIER, Action.HAND_TO_NETWORK, *_NEW_KEYS)
