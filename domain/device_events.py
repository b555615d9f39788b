"""What a device writes in its event log, and which of those events its Users are alerted to (SRPD 17.3)."""

from collections.abc import Mapping
from enum import IntEnum
from typing import NamedTuple


class DeviceEvent(IntEnum):
    """An event that a device logs. One that gives an alert has the alert's code as its number."""

    BALANCE_CHANGED = 1
    PAYMENT_MODE_SET = 2
    EMERGENCY_CREDIT_ACTIVATED = 3
    TOLD_TO_DISABLE_SUPPLY = 4
    TOLD_TO_ARM_SUPPLY = 5
    FIRMWARE_ACTIVATED = 6

    LOW_CREDIT = 0x810D
    OUT_OF_CREDIT = 0x8F0F
    FIRMWARE_NOT_VERIFIED = 0x8F1C
    SUPPLY_ARMED = 0x8F32
    POWER_RESTORED = 0x8F35
    TAMPER = 0x8F3F
    FIRMWARE_VERIFIED = 0x8F72


class AlertDefinition(NamedTuple):
    """The description of a device's alert, and who gets it."""

    description: str
    roles: tuple[str, ...] = ("supplier",)
    """The roles whose Users get the alert."""


ALERTS: Mapping[int, AlertDefinition] = {
    DeviceEvent.LOW_CREDIT: AlertDefinition("The meter's credit is low"),
    DeviceEvent.OUT_OF_CREDIT: AlertDefinition("The meter's credit has run out, and its supply is disabled"),
    DeviceEvent.FIRMWARE_NOT_VERIFIED: AlertDefinition("The device has refused a firmware image"),
    DeviceEvent.SUPPLY_ARMED: AlertDefinition("The supply is armed, and the householder can turn it on"),
    DeviceEvent.POWER_RESTORED: AlertDefinition("Power is back after a cut", ("supplier", "network")),
    DeviceEvent.TAMPER: AlertDefinition("The device has been tampered with"),
    DeviceEvent.FIRMWARE_VERIFIED: AlertDefinition(
        "The device has verified a firmware image, which can now be activated"
    ),
}
