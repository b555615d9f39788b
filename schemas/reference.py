"""The rows of the reference data files: product lists, parties and registration data."""

import re
from datetime import date
from typing import Annotated, Literal

from pydantic import BeforeValidator, StringConstraints

from domain.devices import DeviceModel, DeviceType
from domain.groups import GroupId
from domain.identifiers import Eui64
from domain.model import Value
from schemas.cells import read_date, read_digits

Signifier = Annotated[str, StringConstraints(to_upper=True, pattern=r"^[A-Za-z0-9]{6}$")]
Hex = Annotated[str, StringConstraints(to_upper=True, pattern=r"^[0-9A-Fa-f]+$")]


def _smets_version(text: str) -> str:
    if version := re.fullmatch(r"(?:SMETS)? ?V?([0-9](?:\.[0-9]+){0,2})", text.upper()):
        return f"SMETS V{version[1]}"
    raise ValueError(f"{text!r} is not a version of SMETS. Write it like SMETS V1.2")


class ProductRow(Value):
    device_type: Annotated[DeviceType, BeforeValidator(str.upper)]
    manufacturer: Annotated[Hex, StringConstraints(min_length=4, max_length=4)]
    model: Annotated[Hex, StringConstraints(min_length=8, max_length=8)]
    firmware: Annotated[Hex, StringConstraints(min_length=8, max_length=8)]

    @property
    def device_model(self) -> DeviceModel:
        return DeviceModel(
            device_type=self.device_type, manufacturer=self.manufacturer, model=self.model, firmware=self.firmware
        )


class CertifiedProduct(ProductRow):
    """An entry on the Central Products List."""

    smets_version: Annotated[str, BeforeValidator(_smets_version)]


class GroupProduct(ProductRow):
    """An entry on the Group Device Model Combination List."""

    group: GroupId


class EligibleProduct(ProductRow):
    """One device of an entry on the SMETS1 Eligible Product Combinations."""

    entry: str
    group: GroupId


class PartyId(Value):
    """One of a party's User IDs."""

    user_id: Eui64
    signifier: Signifier
    role: Annotated[Literal["supplier", "network", "dcc"], BeforeValidator(str.lower)]
    name: str


class Registration(Value):
    """Who supplies a supply point, and who runs its network, from a date until its next row."""

    mpxn: Annotated[str, BeforeValidator(lambda text: read_digits(text, 1, 13))]
    effective_from: Annotated[date, BeforeValidator(lambda day: day if isinstance(day, date) else read_date(day))]
    supplier: Signifier
    network_operator: Signifier


class BarredDevice(Value):
    """A device that the Smart Metering Inventory must never hold."""

    device_id: Eui64
    reason: str = ""
