"""An SMSO's record of a home. Any field may be wrong, so reading one never fails: the record says what it lacks."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime
from functools import cached_property
from typing import Annotated, Any, NamedTuple

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    StringConstraints,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)

from domain.devices import CERTIFIED_TYPES, DeviceModel, DeviceType, Network, Requirement
from domain.explanations import WRONG_RECORD
from domain.groups import GroupId
from domain.identifiers import Eui64, is_eui64
from domain.model import Value

DISPLAYS = (DeviceType.PPMID, DeviceType.IHD, DeviceType.CAD)
"""The types of device that a home can be migrated without (TMAD 4.34A, 4.44A)."""

NO_HUB = "00-00-00-00-00-00-00-00"
UNPRINTABLE = "\N{REPLACEMENT CHARACTER}"

_LONGEST = {"manufacturer": 30, "model": 30, "firmware": 8}
_LONGEST_MPRN = 10
_LONG_AGO = datetime(1970, 1, 1, tzinfo=UTC)
_STAND_INS: dict[str, object] = {
    "chf": NO_HUB,
    "smso": "",
    "group": GroupId.AA,
    "han": (),
    "mpan": "",
    "mprn": None,
    "electricity_supplier": None,
    "gas_supplier": None,
    "last_contact": _LONG_AGO,
    "network": Network.SMSO,
}


def tidy(given: object) -> str:
    """Return a value as text, without a database's padding, and with nothing that XML cannot hold."""
    text = "" if given is None else " ".join(str(given).strip("\0").split())
    return text if text.isprintable() else "".join(each if each.isprintable() else UNPRINTABLE for each in text)


def _tidy_id(given: object) -> str:
    text = tidy(given).upper()
    digits = re.sub("[-: ]", "", text)
    return bytes.fromhex(digits).hex("-").upper() if re.fullmatch("[0-9A-F]{16}", digits) else text


def _tidy_model(given: object) -> object:
    if not isinstance(given, dict):
        return given
    return {"device_type": tidy(given.get("device_type")).upper()} | {name: tidy(given.get(name)) for name in _LONGEST}


def _tidy_mprn(given: object) -> str | None:
    text = tidy(given)
    return (text.lstrip("0") if len(text) > _LONGEST_MPRN else text) or None


def _tidy_supplier(given: object) -> str | None:
    return None if given is None else tidy(given).upper()


def _in_utc(time: datetime) -> datetime:
    if not _LONG_AGO.year <= time.year < 9999:
        return _LONG_AGO  # A database's word for "never".
    return time if time.tzinfo else time.replace(tzinfo=UTC)


def _or_none(given: object, read: ValidatorFunctionWrapHandler) -> Any:
    try:
        return read(given)
    except ValidationError:
        return None


Text = Annotated[str, BeforeValidator(tidy)]
Time = Annotated[datetime, AfterValidator(_in_utc)]
Supplier = Annotated[Annotated[str, StringConstraints(min_length=1)] | None, BeforeValidator(_tidy_supplier)]


class Flaw(NamedTuple):
    """Something that is wrong with one field of an SMSO's record of a home or a device."""

    device_type: DeviceType | None
    field: str
    problem: str

    def __str__(self) -> str:
        owner = f"the {self.device_type}'s" if self.device_type else "the home's"
        return f"{WRONG_RECORD}, {owner} {self.field} {self.problem}"

    @property
    def is_of_a_product(self) -> bool:
        """Return whether the flaw is in a device's manufacturer, model or firmware."""
        return self.field in _LONGEST


class KnownDevice(Value):
    """One device, as its SMSO has recorded it."""

    id: Annotated[str, BeforeValidator(_tidy_id)] = ""
    model: Annotated[DeviceModel, BeforeValidator(_tidy_model)]
    serial: Text = ""
    joined: Annotated[Time | None, WrapValidator(_or_none)] = None
    target_firmware: Annotated[str | None, WrapValidator(_or_none)] = None
    """The firmware that the SMSO could upgrade the device to."""
    disputed: bool = False
    """Whether another home has as good a claim to it. The Requesting Party sets this."""

    @property
    def kind(self) -> DeviceType:
        return self.model.device_type

    @property
    def flaw(self) -> Flaw | None:
        """Return why an MCF cannot describe the device, or None if it can."""
        if not is_eui64(self.id):
            return Flaw(self.kind, "ID", "is not an EUI-64")
        if self.disputed:
            return Flaw(self.kind, "ID", "is also recorded at another home")
        for field, longest in _LONGEST.items():
            text = getattr(self.model, field)
            if not text and (field != "firmware" or self.kind in CERTIFIED_TYPES):
                return Flaw(self.kind, field, "is blank")
            if len(text) > longest:
                return Flaw(self.kind, field, f"is longer than {longest} characters")
            if UNPRINTABLE in text or not text.isprintable():
                return Flaw(self.kind, field, "has a character that cannot be printed")
        return None


class SmsoHome(Value):
    """One home, as its SMSO has recorded it."""

    chf: Annotated[Eui64, BeforeValidator(_tidy_id)]
    smso: Text
    group: GroupId
    han: tuple[KnownDevice, ...]
    mpan: Annotated[str, StringConstraints(pattern="^([0-9]{13})?$"), BeforeValidator(tidy)]
    mprn: Annotated[Annotated[str, StringConstraints(pattern="^[0-9]{1,10}$")] | None, BeforeValidator(_tidy_mprn)]
    electricity_supplier: Supplier
    """The Signifier of the Active supplier. A Dormant meter has none, which is not the same as a blank."""
    gas_supplier: Supplier
    payment_cards: dict[DeviceType, str] = Field(default_factory=dict)
    """The supplier whose card each meter has. Only the SMSO of group DA keeps cards."""
    last_contact: Time
    network: Network
    unmet: tuple[Requirement, ...] = ()
    blocked: bool = False
    updating: bool = False
    recently_dormant: bool = False
    sends_half_hourly_data: bool = False
    unreadable: tuple[str, ...] = ()
    """The fields that could not be read. Each has a stand-in, and the home is not migrated."""

    @cached_property
    def devices(self) -> dict[DeviceType, KnownDevice]:
        """Return one device of each type: the last to join. A display that an MCF cannot describe is passed over."""
        in_order = sorted(self.han, key=lambda each: each.joined or _LONG_AGO)
        return {each.kind: each for each in in_order if each.kind not in DISPLAYS or not self._flaw_of(each)}

    @property
    def left_out(self) -> list[tuple[KnownDevice, Flaw]]:
        """Return the displays that `devices` passes over, each with its flaw."""
        displays = (each for each in self.han if each.kind in DISPLAYS)
        return [(each, flaw) for each in displays if (flaw := self._flaw_of(each))]

    @cached_property
    def flaw(self) -> Flaw | None:
        """Return the first flaw for which the home must be held back, or None."""
        return next(self._flaws(), None)

    @property
    def is_identified(self) -> bool:
        """Return whether `chf` can be trusted not to be another home's."""
        hub = self.devices.get(DeviceType.CHF)
        return self.chf != NO_HUB and (hub is None or hub.id == self.chf)

    @property
    def shows_network(self) -> bool:
        """Return whether the record's `network` could be read, and so is no stand-in."""
        return "network" not in self.unreadable

    @property
    def is_dormant(self) -> bool:
        return not (self.electricity_supplier or self.gas_supplier)

    @property
    def is_all_active(self) -> bool:
        return bool(self.electricity_supplier and (self.gas_supplier or not self.has_gas))

    @property
    def has_hub(self) -> bool:
        return {DeviceType.CHF, DeviceType.GPF} <= self.devices.keys()

    @property
    def has_gas(self) -> bool:
        return DeviceType.GSME in self.devices and bool(self.mprn)

    @property
    def needs_upgrade(self) -> bool:
        return bool(self.unmet) or any(each.target_firmware for each in self.devices.values())

    def with_han(self, han: tuple[KnownDevice, ...]) -> "SmsoHome":
        """Return a copy that has these devices. `model_copy` would keep the cached properties of the old one."""
        return SmsoHome(**{name: getattr(self, name) for name in SmsoHome.model_fields} | {"han": han})

    def _flaw_of(self, device: KnownDevice) -> Flaw | None:
        """Return the device's own flaw, or else that it shares its ID with another type of device.

        Where a display has a meter's ID or the hub's, it is the display that is taken to be wrong.
        """
        twins = (each for each in self.han if each.id == device.id and each.kind is not device.kind)
        if any(device.kind in DISPLAYS or each.kind not in DISPLAYS for each in twins):
            return device.flaw or Flaw(device.kind, "ID", "is also another device's")
        return device.flaw

    def _flaws(self) -> Iterator[Flaw]:
        yield from (Flaw(None, field, "cannot be read") for field in self.unreadable)
        yield from filter(None, map(self._flaw_of, self.devices.values()))
        if not self.is_identified:
            yield Flaw(None, "chf", "is not its CHF's ID")
        if DeviceType.ESME in self.devices and not self.mpan:
            yield Flaw(DeviceType.ESME, "MPAN", "is blank")
        # With either of these, the hub would move and leave behind a gas meter that nobody authorised (TMAD 4.17).
        if DeviceType.GSME in self.devices and not self.mprn:
            yield Flaw(DeviceType.GSME, "MPRN", "is blank")
        if DeviceType.GSME not in self.devices and (self.mprn or self.gas_supplier):
            yield Flaw(None, "GSME", "is missing, though it has an MPRN or a gas supplier")


def _salvage(record: object, read: ValidatorFunctionWrapHandler) -> Any:
    try:
        return read(record)
    except ValidationError as error:
        spoilt = {str(each["loc"][0]) for each in error.errors() if each["loc"]} or set(_STAND_INS)
    sound = {name: value for name, value in record.items() if name not in spoilt} if isinstance(record, dict) else {}
    return read(_STAND_INS | sound | {"unreadable": sorted(spoilt)})


AnyRecord = Annotated[SmsoHome, WrapValidator(_salvage)]


def missing_record(chf: str) -> SmsoHome:
    """Return a record in which only the CHF ID is known.

    It stands for a hub that another Requesting Party names, and that its SMSO does not describe.
    """
    return SmsoHome.model_validate(_STAND_INS | {"chf": chf, "unreadable": sorted(_STAND_INS.keys() - {"chf"})})


def those_that_can_be_read(given: object, read: ValidatorFunctionWrapHandler) -> Any:
    """Validate a list in an SMSO's answer, leaving out the items that cannot be read. Each item is one home's."""
    if not isinstance(given, list | tuple):
        return read(given)
    items = (_or_none([_tidy_all(each)], read) for each in given)
    return tuple(each[0] for each in items if each)


def _tidy_all(given: object) -> object:
    if isinstance(given, dict):
        return {name: _tidy_all(each) for name, each in given.items()}
    if isinstance(given, list):
        return [_tidy_all(each) for each in given]
    return tidy(given) if isinstance(given, str | int) else given
