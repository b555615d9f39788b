"""The made-up organisations and products of every sandbox."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import date
from itertools import product

from domain.devices import CERTIFIED_TYPES, DeviceModel, DeviceType
from domain.groups import USUAL_SMSO, GroupId
from domain.parties import Party
from schemas.user_files.reference import CertifiedProduct, Coverage, EligibleProduct, GroupProduct, PartyId


def _id(number: int) -> str:
    return f"02-00-00-00-00-00-00-{number:02X}"


PARTY_IDS: Mapping[Party, str] = {party: _id(place) for place, party in enumerate(Party, start=1)}
SMSO_ID = _id(0x10)


def s1sp_ids(names: Sequence[str]) -> dict[str, str]:
    """Return an ID for each S1SP, by name. `names` must have the usual S1SP first."""
    further = {name: _id(0x40 + place) for place, name in enumerate(names[1:], start=1)}
    return {Party.S1SP: PARTY_IDS[Party.S1SP], **further}


SUPPLIER = PartyId(
    user_id="70-B3-D5-1F-30-00-A0-01",  # The example of MAM 7.2.1.
    signifier="SUPP01",
    role="supplier",
    name="First Example Energy",
    participant_ids="FEXE,FEX",
)
GAS_SUPPLIER = PartyId(
    user_id=_id(0x22), signifier="SUPP02", role="supplier", name="Second Example Energy", participant_ids="SCND,SCG"
)
RIVAL = PartyId(
    user_id=_id(0x23), signifier="SUPP03", role="supplier", name="Third Example Energy", participant_ids="TEXE,TEX"
)
DISTRIBUTOR = PartyId(user_id=_id(0x31), signifier="DNO001", role="network", name="Example Electricity Networks")
TRANSPORTER = PartyId(user_id=_id(0x32), signifier="GT0001", role="network", name="Example Gas Networks")
ORGANISATIONS = (SUPPLIER, GAS_SUPPLIER, RIVAL, DISTRIBUTOR, TRANSPORTER)
OWN_SIGNIFIER = "SUPP04"
"""The Signifier for the supplier of a user's own authorisation, which gives only its User ID."""

SMSO_OF = USUAL_SMSO


def model(group: GroupId, kind: DeviceType, *, certified: bool = True) -> DeviceModel:
    """Return the made-up model of this group and type. If not `certified`, its firmware is on no list."""
    number = list(DeviceType).index(DeviceType.CHF if kind is DeviceType.GPF else kind) + 1
    firmware = "00010000" if certified else "0000DEAD"
    return DeviceModel(device_type=kind, manufacturer=f"F0{group}", model=f"{number:04X}0100", firmware=firmware)


def certified_products() -> list[CertifiedProduct]:
    return [
        CertifiedProduct(**dict(model(*each)), smets_version="SMETS V1.2") for each in product(GroupId, CERTIFIED_TYPES)
    ]


def group_products() -> list[GroupProduct]:
    return [GroupProduct(**dict(model(group, kind)), group=group) for group, kind in product(GroupId, CERTIFIED_TYPES)]


def eligible_products() -> Iterator[EligibleProduct]:
    extras = ((), (DeviceType.GSME,), (DeviceType.PPMID,), (DeviceType.GSME, DeviceType.PPMID))
    for group, (place, extra) in product(GroupId, enumerate(extras, start=1)):
        for kind in (DeviceType.CHF, DeviceType.ESME, *extra):
            yield EligibleProduct(**dict(model(group, kind)), group=group, entry=f"{group}-{place}")


def wan_matrix() -> list[Coverage]:
    """Return made-up rows: a district with coverage, an address in it with none, and a district that is waiting."""
    return [
        Coverage(postcode="M22", coverage=True, likelihood="High"),
        Coverage(postcode="M22 1AA", address="The Cellar", uprn=100000000001, coverage=False, likelihood="Low"),
        Coverage(postcode="IV27", coverage=False, expected=date(2030, 1, 1), likelihood="Low"),
    ]
