"""Whether a home's devices may be migrated, and upgrading those of a mixed home's Dormant meter."""

from collections.abc import Iterator

from domain.devices import CERTIFIED_TYPES, DeviceModel, DeviceType
from domain.reason_codes import Verdict, reason_code
from schemas.rpc.smso_records import DISPLAYS, SmsoHome
from storage.reference import Lists

_NOT_CERTIFIED = {
    DeviceType.CHF: "MA506",
    DeviceType.GPF: "MA506",
    DeviceType.ESME: "MA507",
    DeviceType.GSME: "MA508",
    DeviceType.PPMID: "MA518",
}


def product_problems(home: SmsoHome, lists: Lists, *, once_upgraded: bool = False) -> Iterator[str]:
    """Yield a reason code for each uncertified model, and for a combination that is not eligible (TMAD 3.6, 4.16).

    With `once_upgraded`, the devices that are ours to upgrade are judged by the firmware that they will have.
    """
    models = _models(home, ours_to_upgrade(home) if once_upgraded else ())
    yield from (_NOT_CERTIFIED[kind] for kind, model in models.items() if model not in lists.certified)
    meters = "active" if home.is_all_active else "dormant" if home.is_dormant else "mixed"
    if not lists.is_eligible(home.group, frozenset(models.values()), home.smso, meters):
        yield "MA110"


def ours_to_upgrade(home: SmsoHome) -> tuple[DeviceType, ...]:
    """Return the types of device that we upgrade in a mixed home (TMAD 4.26), and none for any other home.

    They are the Dormant meter and its supplier's other devices. The hub goes with the ESME.
    """
    if home.is_all_active or home.is_dormant:
        return ()
    if home.electricity_supplier:
        return (DeviceType.GSME, DeviceType.GPF)
    return (DeviceType.ESME, DeviceType.CHF, *DISPLAYS)


def or_flaw(verdict: Verdict | None, home: SmsoHome | None) -> Verdict | None:
    """Add any flaw in the SMSO's record to the verdict on a home.

    Table A.1 has no code for a wrong record, so the cause names the field, whichever code is the lowest.
    """
    if home is None or (flaw := home.flaw) is None:
        return verdict
    code = _NOT_CERTIFIED[flaw.device_type] if flaw.device_type and flaw.is_of_a_product else "MA999"
    code = reason_code(code, home.group)
    return Verdict(min(code, verdict.code) if verdict else code, str(flaw))


def _models(home: SmsoHome, upgraded: tuple[DeviceType, ...]) -> dict[DeviceType, DeviceModel]:
    """Return the model of each device of a certified type, with its target firmware if its type is in `upgraded`."""
    models = {}
    for kind in home.devices.keys() & CERTIFIED_TYPES:
        device = home.devices[kind]
        firmware = device.target_firmware if kind in upgraded else None
        models[kind] = device.model.model_copy(update={"firmware": firmware}) if firmware else device.model
    return models
