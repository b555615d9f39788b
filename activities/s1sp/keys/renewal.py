"""Replacing the keys that came in the MEF and that Table A6 left as they were (TMAD 3.14A, G2.44A(d))."""

from contextlib import suppress

from activities.s1sp.migration.appendix_a import catch_up_with_counters
from activities.s1sp.session.home_session import HomeSession, confirm, step
from devices.drivers import operations
from devices.drivers.link import DeviceRefusal
from devices.protocols.objects import KeyId
from domain.devices import Association, DeviceType
from schemas.rpc import calls

STEP = "3.14A"


def renew(visit: HomeSession, kind: DeviceType) -> None:
    """Replace a device's master key, and then each association's keys.

    The master key goes first, as the SMSO could unwrap whatever was sent under the old one.
    """
    device = visit.ring.devices[kind]
    with step(STEP, device_id=device.id):
        catch_up_with_counters(visit, kind)  # Table A2 passes over the GPF of a home with no gas meter.
        if not device.has_own_master_key:
            _offer_master_key(visit, kind)
        for association in sorted(device.credentials, key=lambda each: each is Association.MANAGEMENT):
            if not device.credentials[association].renewed:
                _change_keys(visit, kind, association)


def _offer_master_key(visit: HomeSession, kind: DeviceType) -> None:
    """Send a device a new master key, which stays pending until a key change under it works.

    A refusal is ignored, as it may mean that the device took the key last time.
    """
    device = visit.ring.devices[kind]
    request = calls.NewMasterKeyRequest(**visit.for_dco, device_id=device.id, successor=device.pending_master_key)
    new = visit.ask(calls.NEW_MASTER_KEY, request)
    device.pending_master_key = new.package
    visit.save()
    session = visit.associate(kind, Association.MANAGEMENT)
    with suppress(DeviceRefusal):
        operations.transfer_keys(session, Association.MANAGEMENT, {KeyId.MASTER: new.wrapped})


def _change_keys(visit: HomeSession, kind: DeviceType, association: Association) -> None:
    """Replace one association's keys, unless an earlier attempt has, and confirm that the device uses them."""
    device = visit.ring.devices[kind]
    credential, package = device.credentials[association], device.pending_master_key or device.master_key
    assert package
    if credential.pending:
        visit.associate(kind, association).close()  # Promotes them, if the device has them.
    if credential.original is None:
        if credential.pending is None:
            visit.have_keys_made(credential, package)
        session = visit.associate(kind, Association.MANAGEMENT)
        operations.transfer_keys(
            session, association, {KeyId(which): key for which, key in credential.pending_wrapped.items()}
        )
        session.close()
        visit.associate(kind, association).close()
        confirm(credential.original, f"the {kind} has not switched to its new keys")
    credential.original, credential.renewed = None, True
    device.master_key, device.pending_master_key = package, None
    visit.save()
