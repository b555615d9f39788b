"""The requests about a meter's supply switch, or a gas meter's valve."""

from activities.duis.requests.definition import SUPPLIER_OR_NETWORK, Content, CriticalRequest, DeviceCall, DeviceRequest
from devices.drivers import metering
from devices.drivers.metering import NO_ARGUMENT
from devices.protocols import objects
from domain.device_events import DeviceEvent
from domain.inventory import METERS
from schemas.duis.responses import ra


class DisableSupply(CriticalRequest, tag="DisableSupply"):
    """The request to turn the supply off."""

    variant, targets = "7.2", METERS

    def carry_out(self, call: DeviceCall) -> None:
        call.once(DeviceEvent.TOLD_TO_DISABLE_SUPPLY, lambda meter: meter.action(objects.DISCONNECT, NO_ARGUMENT))


class ArmSupply(CriticalRequest, tag="ArmSupply"):
    """The request to let the householder turn the supply on. A supply that is on stays on."""

    variant, targets = "7.3", METERS

    def carry_out(self, call: DeviceCall) -> None:
        call.once(DeviceEvent.TOLD_TO_ARM_SUPPLY, lambda meter: meter.action(objects.RECONNECT, NO_ARGUMENT))


class ReadSupplyStatus(DeviceRequest, tag="ReadSupplyStatus"):
    """The request to read the state of the supply."""

    variant, senders, targets = "7.4", SUPPLIER_OR_NETWORK, METERS

    def carry_out(self, call: DeviceCall) -> Content:
        yield ra("SupplyState", metering.read_supply_state(call.open()).name.capitalize())
