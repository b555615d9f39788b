"""A device model as data: its addresses, its objects' logical names, and how it wants values written."""

import re
import tomllib
from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from importlib.resources import files
from typing import Annotated, Any, ClassVar, Self

from pydantic import AfterValidator, ConfigDict, Field, StringConstraints, model_validator

from domain.devices import Association, DeviceModel, DeviceType
from domain.model import Value

_DEFAULTS = tomllib.loads((files("schemas") / "built-in-profile.toml").read_text())
_FOR_EACH_CLIENT = ("invocation_counter", "key_transfer")
_METHODS = (
    *("enter_token", "reply_to_challenge", "key_transfer", "sua_rotate"),
    *("adjust_balance", "set_balance", "invoke_emergency_credit", "disconnect", "reconnect"),
    *("image_initiate", "image_block", "image_verify", "image_activate"),
)
_STRINGS = ("octet-string", "visible-string", "utf8-string")
_ENCODINGS = (
    *("integer", "long", "double-long", "long64"),
    *("unsigned", "long-unsigned", "double-long-unsigned", "long64-unsigned"),
    *_STRINGS,
)
_NUMERIC = ("invocation_counter", "energy_imported", "clock_adjustment_limit", "vend_price_change_limit")
_TEXTUAL = ("logical_device_name", "serial_number", "enter_token", "last_token", "utrn_meter_id")

Address = Annotated[int, Field(ge=1, le=0xFFFF)]
Hex = Annotated[str, StringConstraints(pattern="^[0-9A-Fa-f]+$", to_upper=True)]


def _logical_name(text: str) -> str:
    """Return a logical name in dotted form. It may be given with dots, or as in 1-0:1.8.0*255."""
    parts = re.split(r"[-.:*]", text.strip())
    if len(parts) != 6 or not all(each == "{client}" or re.fullmatch("[0-9]{1,3}", each) for each in parts):
        raise ValueError(f"{text!r} is not a logical name. Write six numbers, like 1.0.1.8.0.255")
    if any(each.isdigit() and int(each) > 255 for each in parts):
        raise ValueError(f"{text!r} has a number over 255")
    return ".".join(str(int(each)) if each.isdigit() else each for each in parts)


def _encoding(label: str) -> str:
    if label not in _ENCODINGS:
        raise ValueError(f"there is no encoding {label!r}. The encodings are {', '.join(_ENCODINGS)}")
    return label


LogicalName = Annotated[str, AfterValidator(_logical_name)]


class _Strict(Value):
    """The base of a profile's tables, which refuses unknown keys."""

    model_config = ConfigDict(extra="forbid", validate_by_name=True, serialize_by_alias=True)


class ModelPattern(_Strict):
    """A device model that a profile applies to, written as on the Central Products List."""

    manufacturer: Annotated[Hex, Field(min_length=4, max_length=4)]
    model: Annotated[Hex, Field(min_length=8, max_length=8)]
    firmware: Annotated[Hex, Field(min_length=8, max_length=8)] | None = None
    """The firmware version. None matches any."""

    def fits(self, model: DeviceModel) -> bool:
        is_the_model = (self.manufacturer, self.model) == (model.manufacturer, model.model)
        return is_the_model and self.firmware in (None, model.firmware)


class ObjectPlace(_Strict):
    """Where a device has one attribute or method: its COSEM class, its logical name and its number."""

    class_id: int = Field(alias="class", ge=0, le=0xFFFF)
    name: LogicalName
    names: dict[Association, LogicalName] = Field(default_factory=dict)
    """The logical names for the associations whose own object is not where `name` says."""
    number: int = Field(ge=1, le=255)
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    """The A-XDR type in which we write the value. Any type is read."""

    def name_for(self, association: Association, client: int) -> str:
        return self.names.get(association, self.name).format(client=client)


class Profile(_Strict):
    """How to talk DLMS to some device models. Whatever is not given comes from the built-in profile."""

    stored_as: ClassVar[str] = "Profile"

    name: str = Field(min_length=1)
    models: tuple[ModelPattern, ...] = ()
    port: Address
    """The port to use where the MGF gives none."""
    general_ciphering: bool
    """Whether the device wants general-glo-ciphering from us."""
    seconds_when_busy: float = Field(ge=0, le=30)
    """How long we wait after a temporary-failure."""
    logical_devices: dict[DeviceType, Address]
    clients: dict[Association, Address]
    objects: dict[str, ObjectPlace]

    @model_validator(mode="before")
    @classmethod
    def _over_the_built_in(cls, given: object) -> object:
        return _merged(_DEFAULTS, given)

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if problem := next(self._problems(), None):
            raise ValueError(problem)
        return self

    @cached_property
    def as_json(self) -> str:
        return self.model_dump_json()

    def _problems(self) -> Iterator[str]:
        for name, place in self.objects.items():
            if name not in _DEFAULTS["objects"]:
                yield f"objects.{name}: unknown key. The keys are {', '.join(_DEFAULTS['objects'])}"
            if (place.names or "{client}" in place.name) and name not in _FOR_EACH_CLIENT:
                yield f"objects.{name}: only {' and '.join(_FOR_EACH_CLIENT)} can have names, or {{client}}"
            for association, client in self.clients.items():
                if client > 255 and "{client}" in place.names.get(association, place.name):
                    yield f"objects.{name}: {{client}} cannot stand for {client}. Give names.{association}"
            is_text = place.encoding in _STRINGS
            if place.encoding and name not in (_TEXTUAL if is_text else _NUMERIC):
                yield f"objects.{name}.encoding: it cannot be {place.encoding}"
        for table, addresses in (("logical_devices", self.logical_devices), ("clients", self.clients)):
            shared = (address for address, count in Counter(addresses.values()).items() if count > 1)
            yield from (f"{table}: two have the address {address}. Those not given are built in" for address in shared)
        reply = self.objects["reply_to_challenge"]
        if (reply.class_id, reply.number) != (15, 1):
            yield "objects.reply_to_challenge: it is always method 1 of class 15"
        yield from self._clashes()

    def _clashes(self) -> Iterator[str]:
        """Yield a problem for each two objects that are in one place. Counters may be shared.

        A clash would have a key or a setting written over another.
        """
        taken: dict[tuple[bool, int, str, int], str] = {}
        for name, place in self.objects.items():
            for association, client in self.clients.items():
                what = f"{name} of {association}" if name == "key_transfer" else name
                where = (name in _METHODS, place.class_id, place.name_for(association, client), place.number)
                if association is not Association.PUBLIC and (other := taken.setdefault(where, what)) != what:
                    yield f"objects: {other} and {what} are both at {where[2]}. Those not given are built in"


def _merged(base: Any, over: Any) -> Any:
    if not (isinstance(base, dict) and isinstance(over, dict)):
        return over
    return base | {name: _merged(base.get(name), value) for name, value in over.items()}


BUILT_IN = Profile.model_validate({})
