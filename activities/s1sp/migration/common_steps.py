"""The checks that more than one appendix of the TMAD makes."""

from activities.s1sp.session.home_session import HomeSession, confirm
from activities.s1sp.session.keyring import DeviceRecord
from domain.devices import DeviceType
from domain.durations import spell
from schemas.rpc.calls import HUB_ACCESS, Hub, HubAccess


def confirm_whitelisted(visit: HomeSession, kind: DeviceType) -> None:
    """Fail the step if the home has a device of this type, and it is not on the whitelist that was last read."""
    if device := visit.ring.devices.get(kind):
        confirm(device.id in visit.ring.whitelist, f"the {kind} is not on the CHF Whitelist")


def confirm_gsme_is_heard(visit: HomeSession) -> None:
    """Fail the step unless the gas meter is on the whitelist, and the hub has heard from it lately."""
    confirm_whitelisted(visit, DeviceType.GSME)
    heard, within = visit.ring.whitelist[visit.ring.devices[DeviceType.GSME].id], visit.policy.gsme_contact_within
    confirm(heard and visit.now - heard <= within, f"the hub has not heard from the GSME for over {spell(within)}")


def ask_for_access(visit: HomeSession) -> HubAccess:
    """Ask the SMSO how to reach a hub, and fill in what the keyring lacks.

    It is for work on a hub that no file set describes: before the MCF, or after the file set has failed.
    """
    access = visit.ask_smso(HUB_ACCESS, Hub(chf=visit.ring.chf))
    visit.ring.address = visit.ring.address or access.address
    visit.ring.port = visit.ring.port or access.port
    for kind, device_id in access.devices.items() if visit.ring.header is None else ():
        visit.ring.devices.setdefault(kind, DeviceRecord(id=device_id, model=access.models.get(kind)))
    return access
