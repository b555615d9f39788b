"""Adding a hub to the inventory, after which no home goes back to its SMSO."""

from activities.s1sp.session.home_session import HomeSession, step
from domain.recovery import Mode
from schemas.payloads.activities import HomeTask
from schemas.rpc import calls
from storage.tables.s1sp import KeyDebt


def commission_hub(visit: HomeSession, task: HomeTask) -> None:
    """Add the hub to the inventory, tell the DCO, and mark the keyring as commissioned. It is safe to repeat."""
    ring = visit.ring
    if not ring.commissioned or task.home.recovery:
        with step(visit.group.commission_hub_step):
            _add_to_inventory(visit, task)
    if not ring.commissioned:
        visit.ask(calls.HUB_COMMISSIONED, calls.DcoRequest(**visit.for_dco))
        ring.commissioned = ring.past_no_return = True
        _forget_the_way_back(visit)
        visit.debts = _keys_to_renew(visit) if visit.group.keeps_mef_keys else []


def _add_to_inventory(visit: HomeSession, task: HomeTask) -> None:
    """Ask the DSP to add the hub, unless a recovery that is finishing the home finds it there.

    After a restore the inventory may have lost the hub, or have it from a try that has been forgotten.
    """
    ring = visit.ring
    assert ring.hub
    if task.home.recovery is Mode.FINISH and visit.ask(calls.IN_INVENTORY, calls.DeviceIds(ids=(ring.chf,))).ids:
        return
    hub = calls.NewHub(
        migration=task.home.migration,
        chf=ring.hub[0],
        gpf=ring.hub[1],
        members=ring.members,
        has_dormant_meter=task.home.has_dormant_meter,
        s1sp=visit.s1sp,
    )
    visit.ask(calls.ADD_HUB, hub)


def _forget_the_way_back(visit: HomeSession) -> None:
    """Drop from the keyring what only a rollback or another try would need."""
    visit.ring.encrypted_master_keys, visit.ring.passed = (), []
    for device in visit.ring.devices.values():
        device.protection_before = None
        for credential in device.credentials.values():
            credential.original = None


def _keys_to_renew(visit: HomeSession) -> list[KeyDebt]:
    due = visit.now + visit.policy.key_renewal_within
    with_keys = ((kind, each) for kind, each in visit.ring.devices.items() if each.master_key)
    return [KeyDebt(device_id=each.id, device_type=kind, chf=visit.ring.chf, due=due) for kind, each in with_keys]
