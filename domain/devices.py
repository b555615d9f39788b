"""The kinds of device in a SMETS1 Installation, and the Application Associations that they offer."""

from enum import StrEnum

from domain.model import Value


class DeviceType(StrEnum):
    """A type of device in a SMETS1 Installation."""

    CHF = "CHF"
    GPF = "GPF"
    ESME = "ESME"
    GSME = "GSME"
    PPMID = "PPMID"
    IHD = "IHD"
    CAD = "CAD"


CERTIFIED_TYPES = (DeviceType.CHF, DeviceType.ESME, DeviceType.GSME, DeviceType.PPMID)
"""The devices whose models are on the product lists, in the order in which TMAD Table 5.10 checks them."""


class DeviceModel(Value):
    """A device's type, manufacturer, model and firmware version, as the product lists give them."""

    device_type: DeviceType
    manufacturer: str
    model: str
    firmware: str = ""


class Association(StrEnum):
    """An Application Association that a device offers (TMAD A1 and B1)."""

    PUBLIC = "Public"
    DATA_COLLECTION = "DataCollection"
    EXTENDED_DATA_COLLECTION = "ExtendedDataCollection"
    MANAGEMENT = "Management"
    FIRMWARE = "Firmware"
    G = "G"


APPENDIX_A_ASSOCIATIONS = (
    Association.DATA_COLLECTION,
    Association.EXTENDED_DATA_COLLECTION,
    Association.MANAGEMENT,
    Association.FIRMWARE,
)


class Requirement(StrEnum):
    """A setting that an SMSO must have made before a migration (MEHRS Table A.1)."""

    CONFIGURATION = "configuration"
    DEBT = "debt"
    DEMAND_LIMIT = "demand limit"
    EVENTS = "events"
    VERIFIED = "verified"
    PREPAYMENT = "prepayment"
    PROFILE = "profile"
    UTRN_LIMIT = "UTRN limit"
    NON_DISCONNECTION = "non-disconnection"
    CLOCK = "clock"


class Network(StrEnum):
    """The network that a hub's SIM is on: its SMSO's, or the DCC's."""

    SMSO = "smso"
    DCC = "dcc"
