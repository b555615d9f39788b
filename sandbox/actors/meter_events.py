"""Events that happen to an emulated meter without any request."""

from datetime import datetime

from devices.emulator.meter import Meter
from domain.device_events import DeviceEvent
from domain.errors import InputError
from domain.inventory import METERS
from sandbox.world.world import World


def befall(world: World, meter_id: str, event: DeviceEvent, now: datetime) -> int:
    """Write an event to an emulated meter's log, and return its number there."""
    site = world.estate.find(meter_id)
    meters = [each for kind, each in site.home.devices.items() if kind in METERS] if site else []
    device = next((each for each in meters if each.id == meter_id), None)
    if site is None or device is None:
        raise InputError(f"The sandbox has no meter {meter_id}. `smets1 inventory MPXN` lists a home's devices.")
    with site.lock:
        Meter(device, now).log(event)
        site.save()
    return device.last_event
