"""The rows of the reference data (product lists, parties and Registration Data), and of a supplier's demand."""

import re
from datetime import date, timedelta
from typing import Annotated, ClassVar, Literal, Self

from pydantic import AfterValidator, BeforeValidator, StringConstraints, model_validator

from domain.devices import DeviceModel, DeviceType
from domain.durations import Duration
from domain.groups import GroupId
from domain.identifiers import NULL_CERTIFICATE_ID, Eui64, safe_url
from domain.model import Value
from domain.parties import SMSOS
from schemas.tabular.cells import (
    one_of,
    read_date,
    read_digits,
    read_issuer,
    read_mpxn,
    read_serial,
    read_yes_or_no,
    whole_number,
)

Signifier = Annotated[str, StringConstraints(to_upper=True, pattern=r"^[A-Za-z0-9]{6}$")]
Day = Annotated[date, BeforeValidator(lambda day: day if isinstance(day, date) else read_date(day))]

_read_smso = one_of({name: name for name in SMSOS})


def _smso_or_none(text: str) -> str:
    return _read_smso(text) if text else ""


def _smets_version(text: str) -> str:
    if version := re.fullmatch(r"(?:SMETS)? ?V?([0-9](?:\.[0-9]+){0,2})", text.upper()):
        return f"SMETS V{version[1]}"
    raise ValueError(f"{text!r} is not a version of SMETS. Write it like SMETS V1.2")


def _hex(length: int) -> BeforeValidator:
    def read(text: str) -> str:
        text = whole_number(text)
        if not re.fullmatch(f"[0-9A-Fa-f]{{{length}}}", text):
            cause = "A spreadsheet may have taken it for a number: format the column as Text"
            raise ValueError(f"{text!r} is not {length} hex digits. {cause}")
        return text.upper()

    return BeforeValidator(read)


def _hash(text: str | None) -> str | None:
    if text is not None and not re.fullmatch("[0-9A-Fa-f]{64}", text):
        raise ValueError(f"{text!r} is not a SHA-256 hash, which is 64 hex digits")
    return text and text.upper()


class ProductRow(Value):
    """The columns that name a device model, which every product list has."""

    device_type: Annotated[DeviceType, BeforeValidator(str.upper)]
    manufacturer: Annotated[str, _hex(4)]
    model: Annotated[str, _hex(8)]
    firmware: Annotated[str, _hex(8)]

    @property
    def device_model(self) -> DeviceModel:
        return DeviceModel(
            device_type=self.device_type, manufacturer=self.manufacturer, model=self.model, firmware=self.firmware
        )


class CertifiedProduct(ProductRow):
    """An entry on the Central Products List."""

    stored_as: ClassVar[str] = "CertifiedProduct"

    smets_version: Annotated[str, BeforeValidator(_smets_version)]
    image_hash: Annotated[str | None, BeforeValidator(_hash)] = None
    """The SHA-256 of its Manufacturer Image. Without one, no device can be upgraded to it."""


class GroupProduct(ProductRow):
    """An entry on the Group Device Model Combination List."""

    stored_as: ClassVar[str] = "GroupProduct"

    group: GroupId


class EligibleProduct(ProductRow):
    """One device of an entry on the SMETS1 Eligible Product Combinations."""

    stored_as: ClassVar[str] = "EligibleProduct"

    entry: str
    group: GroupId
    smso: Annotated[str, BeforeValidator(_smso_or_none)] = ""
    """The SMSO that the entry is for. If empty, it is for any."""
    meters: Annotated[Literal["either", "active", "dormant"], BeforeValidator(str.lower)] = "either"
    """Whether the entry is only for homes that are all Active, or all Dormant (TMAD 3.6)."""


class PartyId(Value):
    """One of a party's User IDs."""

    stored_as: ClassVar[str] = "PartyId"

    user_id: Eui64
    signifier: Signifier
    role: Annotated[Literal["supplier", "network"], BeforeValidator(str.lower)]
    name: str
    affiliation: Annotated[str, StringConstraints(to_upper=True)] = ""
    """A label for the party's group of companies. Parties that have the same one are Affiliates."""
    participant_ids: str = ""
    suspended: Annotated[bool, BeforeValidator(lambda given: read_yes_or_no(str(given)))] = False
    url: Annotated[str, AfterValidator(safe_url)] = ""
    """Where its DUIS responses and alerts are posted. Without one they wait to be collected."""


class Threshold(Value):
    """An Anomaly Detection Threshold: how many of one request a User expects to send (SRPD 12)."""

    stored_as: ClassVar[str] = "Threshold"

    user_id: Eui64
    variant: Annotated[str, StringConstraints(pattern=r"^\d+(\.\d+){1,2}$")]
    limit: Annotated[int, BeforeValidator(lambda text: read_digits(str(text), 1, 9))]
    period: Duration = timedelta(hours=24)


def _whole(digits: int) -> BeforeValidator:
    return BeforeValidator(lambda text: None if text is None else read_digits(str(text), 1, digits))


class S1spThreshold(Value):
    """A limit on how many of one request each S1SP will carry out, for all Users together (SRPD 16.2)."""

    stored_as: ClassVar[str] = "S1spThreshold"

    variant: Annotated[str, StringConstraints(pattern=r"^\d+(\.\d+){1,2}$")]
    limit: Annotated[int | None, _whole(9)] = None
    period: Duration = timedelta(hours=24)
    largest: Annotated[int | None, _whole(9)] = None
    """The largest amount allowed, in pence, for a request that moves money."""


def _postcode(text: str) -> str:
    if not re.fullmatch("[A-Z]{1,2}[0-9][A-Z0-9]? *([0-9][A-Z]{2})?", text.upper()):
        raise ValueError(f"{text!r} is not a postcode like M22 0RR, or a district like M22")
    return text.upper()


class Coverage(Value):
    """A row of the WAN Matrix: for a district, a postcode, or one address."""

    postcode: Annotated[str, AfterValidator(_postcode)]
    address: str = ""
    uprn: Annotated[int | None, _whole(12)] = None
    region: Literal["North", "Central", "South", "4G North", "4G Central", "4G South", "SMETS1"] = "SMETS1"
    coverage: Annotated[bool, BeforeValidator(lambda given: read_yes_or_no(str(given)))]
    expected: Annotated[date | None, BeforeValidator(lambda day: read_date(day) if isinstance(day, str) else day)] = (
        None
    )
    """When there is to be coverage."""
    technology: Annotated[str, StringConstraints(min_length=1, max_length=30)] = "Cellular"
    likelihood: Annotated[Literal["High", "Medium", "Low"], BeforeValidator(str.capitalize)]


class DistributorCertificates(Value):
    """The certificates that an Electricity Distributor wants in an ESME whose supplier names none (TMAD 4.47)."""

    stored_as: ClassVar[str] = "DistributorCertificates"

    signifier: Signifier
    critical_serial: Annotated[str, BeforeValidator(read_serial)]
    critical_issuer: Annotated[str, BeforeValidator(read_issuer)]
    non_critical_serial: Annotated[str, BeforeValidator(read_serial)]
    non_critical_issuer: Annotated[str, BeforeValidator(read_issuer)]

    @model_validator(mode="before")
    @classmethod
    def _with_null_issuers(cls, given: dict[str, str]) -> dict[str, str]:
        """Fill in the issuer of a Null Certificate ID. It may be written NULL, which is read as an empty cell."""
        null = NULL_CERTIFICATE_ID
        kinds = [kind for kind in ("critical", "non_critical") if given.get(f"{kind}_serial") == null.serial]
        return {f"{kind}_issuer": null.issuer for kind in kinds} | given


class DemandRow(Value):
    """How many homes a supplier expects to authorise for one day (TMAD 4.5, 4.8(a))."""

    user_id: Eui64
    smso: Annotated[str, BeforeValidator(_read_smso)]
    day: Day
    distributor: Signifier
    installations: Annotated[int, BeforeValidator(lambda text: read_digits(str(text), 1, 7))]


class Registration(Value):
    """Who supplies a supply point, and who runs its network, from a date until its next row."""

    mpxn: Annotated[str, BeforeValidator(read_mpxn)]
    effective_from: Day
    supplier: Signifier
    network_operator: Signifier


def _groups(given: object) -> object:
    return given.replace(",", " ").replace(";", " ").split() if isinstance(given, str) else given


class TransportKeyPeriod(Value):
    """When, and for which groups, a published key may be used to encrypt (TMAD 5.1(a))."""

    stored_as: ClassVar[str] = "TransportKeyPeriod"

    key: Annotated[str, BeforeValidator(lambda name: str(name).removesuffix(".pem"))]
    """The key's name in `published/`: it begins `s1sp-transport`, `s1sp_<name>-transport` or `dco-transport`."""
    first_day: Day
    last_day: Day
    groups: Annotated[tuple[GroupId, ...], BeforeValidator(_groups)] = ()
    """The groups that the key may be used for. If empty, it may be used for all."""

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if not re.match("(s1sp(_[a-z0-9]+)?|dco)-transport", self.key):
            beginnings = "s1sp-transport, s1sp_<name>-transport or dco-transport"
            raise ValueError(f"the key {self.key!r} must have a name that begins with {beginnings}")
        if self.last_day < self.first_day:
            raise ValueError("last_day is before first_day")
        return self

    def covers(self, group: GroupId | None, day: date) -> bool:
        is_for_group = group is None or not self.groups or group in self.groups
        return is_for_group and self.first_day <= day <= self.last_day


class BarredDevice(Value):
    """A device that the Smart Metering Inventory must never hold."""

    stored_as: ClassVar[str] = "BarredDevice"

    device_id: Eui64
    reason: str = ""
