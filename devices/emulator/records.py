"""The emulated SMSO's record of a home, mistakes included, as its database would export it."""

from datetime import UTC, datetime, timedelta
from typing import Any

from devices.emulator.state import EmulatedDevice, EmulatedHome
from domain.devices import DeviceType, Network

_INSTALLED = datetime(2017, 1, 1, tzinfo=UTC)
_AS_IN_THE_ACCOUNT = {
    *("smso", "mpan", "mprn", "electricity_supplier", "gas_supplier", "payment_cards", "unmet"),
    *("blocked", "updating", "recently_dormant", "sends_half_hourly_data"),
}


def record_of(home: EmulatedHome, now: datetime) -> dict[str, Any]:
    account = home.account
    linked = [_device(home, kind, each) for kind, each in home.devices.items() if kind not in account.unlinked]
    record = {name: getattr(account, name) for name in _AS_IN_THE_ACCOUNT} | {
        "chf": home.chf,
        "group": home.group,
        "han": [*account.other_devices, *linked],
        "last_contact": _last_contact(home, now),
        "network": home.network,
    }
    return _with_mistakes(record, home, "")


def _last_contact(home: EmulatedHome, now: datetime) -> datetime:
    usual = now - (home.faults.last_wan_contact or timedelta(hours=1))
    return usual if home.network is Network.SMSO else home.log.last_contact or usual


def _device(home: EmulatedHome, kind: DeviceType, device: EmulatedDevice) -> dict[str, Any]:
    model, faults = dict(device.model), home.faults
    if faults.blank_model is kind:
        model["model"] = ""
    if faults.overlong_model is kind:
        model["model"] += " (Second Edition, Wall Mounted)"
    if faults.blank_firmware is kind:
        model["firmware"] = ""
    record = {
        "id": device.id,
        "serial": device.serial,
        "joined": _INSTALLED,
        "target_firmware": home.account.upgrades.get(kind),
    }
    return _with_mistakes(record, home, f"{kind}.") | {"model": _with_mistakes(model, home, f"{kind}.")}


def _with_mistakes(fields: dict[str, Any], home: EmulatedHome, prefix: str) -> dict[str, Any]:
    return {name: home.account.misrecorded.get(prefix + name, value) for name, value in fields.items()}
