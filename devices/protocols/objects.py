"""The objects that we use, where the built-in profile has them. docs/devices.md says which are standard."""

from collections.abc import Mapping
from enum import IntEnum

from devices.protocols.xdlms import Member
from domain.devices import Association, DeviceType

LOGICAL_DEVICES: Mapping[DeviceType, int] = {
    DeviceType.CHF: 1,
    DeviceType.ESME: 2,
    DeviceType.GPF: 3,
    DeviceType.GSME: 4,
}
CLIENTS: Mapping[Association, int] = {
    Association.MANAGEMENT: 1,
    Association.DATA_COLLECTION: 2,
    Association.EXTENDED_DATA_COLLECTION: 3,
    Association.FIRMWARE: 4,
    Association.G: 7,
    Association.PUBLIC: 16,
}

LOGICAL_DEVICE_NAME = Member(1, "0.0.42.0.0.255", 2)
SERIAL_NUMBER = Member(1, "0.0.96.1.0.255", 2)
ENERGY_IMPORTED = Member(3, "1.0.1.8.0.255", 2)
ENERGY_SCALER_AND_UNIT = Member(3, "1.0.1.8.0.255", 3)
ACCOUNT_MODE = Member(111, "0.0.19.0.0.255", 2)
ENTER_TOKEN = Member(115, "0.0.19.40.0.255", 1)
LAST_TOKEN = Member(115, "0.0.19.40.0.255", 2)
LAST_TOKEN_STATUS = Member(115, "0.0.19.40.0.255", 6)
REPLY_TO_CHALLENGE = Member(15, "0.0.40.0.0.255", 1)

WHITELIST = Member(1, "0.128.0.0.1.255", 2)
UTRN_METER_ID = Member(1, "0.128.0.0.2.255", 2)
CLOCK_ADJUSTMENT_LIMIT = Member(1, "0.128.0.0.3.255", 2)
WRITE_PROTECTION = Member(1, "0.128.0.0.4.255", 2)
FIRMWARE_KEY = Member(1, "0.128.0.0.5.255", 2)
OPERATOR_CERTIFICATE = Member(1, "0.128.0.0.6.255", 2)
VEND_PRICE_CHANGE_LIMIT = Member(1, "0.128.0.0.7.255", 2)
SUA_PUBLIC_KEY = Member(8192, "0.128.0.0.8.255", 2)
SUA_ROTATE = Member(8192, "0.128.0.0.8.255", 1)

CLOCK = Member(8, "0.0.1.0.0.255", 2)
LOAD_PROFILE = Member(7, "1.0.99.1.0.255", 2)
DAILY_READS = Member(7, "1.0.99.2.0.255", 2)
EVENT_LOG = Member(7, "0.0.99.98.0.255", 2)
EVENT_COUNTER = Member(1, "0.0.96.15.0.255", 2)
BALANCE = Member(112, "0.0.19.10.0.255", 2)
DISABLEMENT_THRESHOLD = Member(112, "0.0.19.10.0.255", 6)
ADJUST_BALANCE = Member(112, "0.0.19.10.0.255", 1)
SET_BALANCE = Member(112, "0.0.19.10.0.255", 2)
EMERGENCY_CREDIT = Member(112, "0.0.19.10.1.255", 2)
INVOKE_EMERGENCY_CREDIT = Member(112, "0.0.19.10.1.255", 3)
SUPPLY_STATE = Member(70, "0.0.96.3.10.255", 3)
DISCONNECT = Member(70, "0.0.96.3.10.255", 1)
RECONNECT = Member(70, "0.0.96.3.10.255", 2)
FIRMWARE_VERSION = Member(1, "1.0.0.2.0.255", 2)
IMAGE_BLOCK_SIZE = Member(18, "0.0.44.0.0.255", 2)
IMAGE_FIRST_MISSING_BLOCK = Member(18, "0.0.44.0.0.255", 4)
IMAGE_STATUS = Member(18, "0.0.44.0.0.255", 6)
IMAGE_TO_ACTIVATE = Member(18, "0.0.44.0.0.255", 7)
IMAGE_INITIATE = Member(18, "0.0.44.0.0.255", 1)
IMAGE_BLOCK = Member(18, "0.0.44.0.0.255", 2)
IMAGE_VERIFY = Member(18, "0.0.44.0.0.255", 3)
IMAGE_ACTIVATE = Member(18, "0.0.44.0.0.255", 4)
DEBT_SUSPENSION = Member(1, "0.128.0.0.9.255", 2)
DISPLAYED_MPXNS = Member(1, "0.128.0.0.10.255", 2)

HALF_HOURS_KEPT, DAILY_READS_KEPT, EVENTS_KEPT = 19_056, 31, 100
"""The number of entries that each of a meter's logs keeps.

The half hours are 13 months' worth. They and the daily reads are each the most that a DUIS response can hold.
"""


def invocation_counter(association: Association) -> Member:
    """Return the attribute that shows the last invocation counter that the device saw on an association."""
    return Member(1, f"0.0.43.1.{CLIENTS[association]}.255", 2)


def key_transfer(association: Association) -> Member:
    """Return the method that replaces an association's keys."""
    return Member(64, f"0.0.43.0.{CLIENTS[association]}.255", 2)


class KeyId(IntEnum):
    """The number by which a key transfer says which key it replaces."""

    ENCRYPTION = 0
    AUTHENTICATION = 2
    MASTER = 3


class PaymentMode(IntEnum):
    """The payment mode of a meter's account."""

    CREDIT = 1
    PREPAYMENT = 2


class Unit(IntEnum):
    """The COSEM code of a register's unit."""

    CUBIC_METRE = 13
    CORRECTED_CUBIC_METRE = 14
    LITRE = 19
    WATT_HOUR = 30


class TokenStatus(IntEnum):
    """The status that a meter gives to a UTRN that it has been sent."""

    WELL_FORMED = 0
    AUTHENTIC = 1
    VALID = 2
    EXECUTED = 3
    AUTHENTICATION_FAILURE = 5
    VALIDATION_FAILURE = 6
    NOT_YET_PROCESSED = 8


class SupplyState(IntEnum):
    """The state of a meter's supply switch.

    The standard calls the three disconnected, connected, and ready for reconnection.
    """

    DISABLED = 0
    ENABLED = 1
    ARMED = 2


class ImageStatus(IntEnum):
    """The stage that the transfer of a firmware image has reached."""

    NOT_INITIATED = 0
    INITIATED = 1
    VERIFYING = 2
    VERIFIED = 3
    NOT_VERIFIED = 4
    ACTIVATED = 6
