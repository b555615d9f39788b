"""The objects that a migration uses, where the built-in profile has them. docs/devices.md says which are standard."""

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


def invocation_counter(association: Association) -> Member:
    return Member(1, f"0.0.43.1.{CLIENTS[association]}.255", 2)


def key_transfer(association: Association) -> Member:
    return Member(64, f"0.0.43.0.{CLIENTS[association]}.255", 2)


class KeyId(IntEnum):
    ENCRYPTION = 0
    AUTHENTICATION = 2
    MASTER = 3


class PaymentMode(IntEnum):
    CREDIT = 1
    PREPAYMENT = 2


class Unit(IntEnum):
    CUBIC_METRE = 13
    CORRECTED_CUBIC_METRE = 14
    LITRE = 19
    WATT_HOUR = 30


class TokenStatus(IntEnum):
    WELL_FORMED = 0
    AUTHENTIC = 1
    VALID = 2
    EXECUTED = 3
    AUTHENTICATION_FAILURE = 5
    VALIDATION_FAILURE = 6
    NOT_YET_PROCESSED = 8
