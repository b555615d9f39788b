"""The steps for groups AA, BA, CA and CB: TMAD Table 12.9, and Tables A2 to A6."""

from functools import partial

from activities.s1sp.migration.common_steps import confirm_gsme_is_heard, confirm_whitelisted
from activities.s1sp.session.home_session import HomeSession, confirm, step, stored_as
from devices.drivers import operations
from devices.drivers.dlms import DlmsSession
from devices.protocols import objects
from devices.protocols.ciphering import Keys
from devices.protocols.objects import KeyId
from devices.protocols.utrn import make_utrn
from domain.causes import Cause
from domain.devices import APPENDIX_A_ASSOCIATIONS, Association, DeviceType
from domain.identifiers import is_same_serial
from schemas.rpc import calls
from security.encryption import encrypt_device_key, new_key
from security.signatures import is_signed
from storage.reference import DCO_PACKAGES, DCO_TRANSPORT

CHF, GPF, ESME, GSME = DeviceType.CHF, DeviceType.GPF, DeviceType.ESME, DeviceType.GSME
EXTENDED, MANAGEMENT = Association.EXTENDED_DATA_COLLECTION, Association.MANAGEMENT
DATA_COLLECTION = Association.DATA_COLLECTION


def install(visit: HomeSession) -> None:
    """Check the devices, and prove that every key works before any is changed (Tables A2 and A3)."""
    has_gas = GSME in visit.ring.devices
    devices = (CHF, GPF, ESME) if has_gas or not visit.group.gpf_only_with_gsme else (CHF, ESME)
    for kind in devices:
        visit.once(_read_public_association, kind)
    visit.once(_have_master_keys_processed)
    for kind in devices:
        for association in (DATA_COLLECTION, MANAGEMENT, Association.FIRMWARE):
            visit.once(_prove_keys, kind, association)
    visit.once(_check_hub)
    if GPF in devices:
        visit.once(_check_gas_proxy)
    visit.once(_check_meter, ESME, "12.9.1.ET07", 1)
    if has_gas:
        visit.once(_check_gas_meter_is_heard)
        visit.once(_check_meter, GSME, "12.9.2.GT02", 2)


def secure(visit: HomeSession) -> None:
    """Prove each master key by changing one key with it (Table A6), and check the whitelist (12.9.4 to 12.9.6)."""
    ring = visit.ring
    kinds = {ring.devices[kind].id: kind for kind in (CHF, ESME, *([GPF] if GSME in ring.devices else []))}
    for master in ring.encrypted_master_keys:
        if kind := next((kinds[device] for device in master.device_ids if device in kinds), None):
            credential = ring.devices[kind].credentials[DATA_COLLECTION]
            with step("12.9.1.ET08", device_id=ring.devices[kind].id):
                _settle(visit, kind)
                if credential.original is None:
                    fresh = credential.active.model_copy(update={"encryption": new_key()})
                    _change_key(visit, kind, credential.pending or fresh)
    if visit.group.esme_on_whitelist:
        with step("12.9.4"):
            confirm_whitelisted(visit, ESME)
    with step("12.9.5"):
        confirm_whitelisted(visit, GSME)
    with step("12.9.6"):
        confirm_whitelisted(visit, DeviceType.PPMID)


def undo(visit: HomeSession) -> None:
    """Put back each key that Table A6 changed."""
    for kind, device in visit.ring.devices.items():
        if device.holds_only_copy:
            credential = device.credentials[DATA_COLLECTION]
            with step(visit.group.undo_step, device_id=device.id):
                _settle(visit, kind)
                if credential.original:
                    _change_key(visit, kind, credential.original)
                credential.abandon()


@stored_as("_read_public_association")
def _read_public_association(visit: HomeSession, kind: DeviceType) -> None:
    device = visit.ring.devices[kind]
    with step("12.9.1.ET01", device_id=device.id, if_refused=Cause.DEVICE_REFUSED):
        catch_up_with_counters(visit, kind)


def catch_up_with_counters(visit: HomeSession, kind: DeviceType) -> None:
    """Confirm a device's ID, and move our invocation counter past all of its own.

    A device refuses an invocation counter that is no higher than the last that it saw, from anybody.
    """
    session = visit.associate_openly(kind)
    device_id, counters = operations.read_id_and_counters(session, APPENDIX_A_ASSOCIATIONS)
    is_the_one = device_id == visit.ring.devices[kind].id
    confirm(is_the_one, f"the {kind} is not the device that the MCF names", Cause.WRONG_DEVICE)
    session.close()
    visit.count_above(max(counters))


@stored_as("_have_master_keys_processed")
def _have_master_keys_processed(visit: HomeSession) -> None:
    """Have the DCO turn each encrypted master key into a signed package, and keep that (ET02)."""
    dco = visit.reference.lists().elliptic_key(DCO_PACKAGES)
    for encrypted in visit.ring.encrypted_master_keys:
        with step("12.9.1.ET02", master_key_of=encrypted.device_ids):
            package = visit.ask(calls.PROCESS_MASTER_KEY, calls.MasterKeyRequest(**visit.for_dco, encrypted=encrypted))
            is_genuine = is_signed(package.signed_part, package.signature, dco)
            confirm(is_genuine, "the package is not signed by the DCO", Cause.UNSIGNED_PACKAGE)
        for device in visit.ring.devices.values():
            if device.id in package.device_ids:
                device.master_key = package
    with step("12.9.1.ET02"):
        # With no master key to ask about, the DCO would never get to say that this home failed its validation.
        held = (visit.ring.devices[kind].master_key for kind in (CHF, GPF, ESME))
        confirm(all(held), f"the MEF lacks a master key ({visit.group.master_key_step})")


@stored_as("_prove_keys")
def _prove_keys(visit: HomeSession, kind: DeviceType, association: Association) -> None:
    with step("12.9.1.ET04", device_id=visit.ring.devices[kind].id, association=f"{association}Association"):
        visit.associate(kind, association).close()


@stored_as("_check_gas_proxy")
def _check_gas_proxy(visit: HomeSession) -> None:
    with step("12.9.1.ET06", 1):
        session = visit.associate(GPF, EXTENDED)
    with step("12.9.1.ET06", 3):
        session.close()


@stored_as("_check_hub")
def _check_hub(visit: HomeSession) -> None:
    sub_step = partial(step, "12.9.1.ET05")
    with sub_step(1):
        session = visit.associate(CHF, EXTENDED)
    with sub_step(2):
        visit.ring.whitelist = operations.read_whitelist(session)
    if visit.group.esme_on_whitelist:
        with sub_step(3, if_refused=Cause.NOT_WHITELISTED):
            confirm_whitelisted(visit, ESME)
    with sub_step(4):
        serial = operations.read_text(session, objects.SERIAL_NUMBER)
    with sub_step(5):
        is_the_one = is_same_serial(serial, visit.ring.devices[CHF].serial)
        confirm(is_the_one, "the CHF's serial number is not the one in the MGF")
    with sub_step(6):
        session.close()


@stored_as("_check_gas_meter_is_heard")
def _check_gas_meter_is_heard(visit: HomeSession) -> None:
    sub_step = partial(step, "12.9.2.GT01", if_refused=Cause.DEVICE_REFUSED)
    with sub_step(2):
        session = visit.associate(CHF, EXTENDED)
    with sub_step(3):
        visit.ring.whitelist = operations.read_whitelist(session)
    with step("12.9.2.GT01", 4):
        confirm_gsme_is_heard(visit)
    with sub_step(5):
        session.close()


@stored_as("_check_meter")
def _check_meter(visit: HomeSession, kind: DeviceType, number: str, first: int) -> None:
    """Check a meter's serial number and, in prepayment mode, that it takes a zero-value top-up (ET07, GT02).

    The two have the same sub-steps, except that GT02 counts from 2 and reaches its meter through the GPF.
    """
    meter, through = visit.ring.devices[kind], GPF if kind is GSME else ESME
    with step(number, first):
        session = visit.associate(through, EXTENDED)
    with step(number, first + 1):
        serial = operations.read_text(session, objects.SERIAL_NUMBER)
    if kind is ESME or visit.group.checks_gsme_serial:
        with step(number, first + 2):
            confirm(is_same_serial(serial, meter.serial), f"the {kind}'s serial number is not the one in the MGF")
    with step(number, first + 3):
        prepayment = operations.is_prepayment(session)
    with step(number, first + 4):
        meter.utrn_meter_id = operations.read_text(session, objects.UTRN_METER_ID) if prepayment else None
    with step(number, first + 5):
        session.close()
    meter.serial = serial
    if not prepayment:
        return
    if kind is GSME or visit.group.checks_esme_prepayment_keys:
        with step(number, first + 7):
            needed = ("prepayment_key", *visit.group.prepayment_needs)
            confirm(meter.prepayment.has(*needed), f"the MEF lacks a prepayment key of the {kind}")
    with step(number, first + 8):
        session = visit.associate(through, MANAGEMENT)
    with step(number, first + 9):
        accepted = _add_no_credit(visit, session, kind)
    with step(number, first + 10):
        confirm(accepted, f"the {kind} refused a zero-value Add Credit")
    with step(number, first + 11):
        session.close()
    visit.ring.prepay = True


def _add_no_credit(visit: HomeSession, session: DlmsSession, kind: DeviceType) -> bool:
    """Send a meter a zero-value UTRN, and return whether it accepts it."""
    meter = visit.ring.devices[kind]
    confirm(meter.prepayment.has("prepayment_key"), f"the MEF lacks the {kind}'s PrepaymentKey")
    key = bytes.fromhex(meter.prepayment.prepayment_key or "")
    return operations.add_credit(session, make_utrn(key, meter.utrn_meter_id or "", 0, visit.next_utrn_counter()))


def _settle(visit: HomeSession, kind: DeviceType) -> None:
    """Find out whether the device took a key that was sent to it."""
    if visit.ring.devices[kind].credentials[DATA_COLLECTION].pending:
        visit.associate(kind, DATA_COLLECTION).close()


def _change_key(visit: HomeSession, kind: DeviceType, new: Keys) -> None:
    """Give a device's Data Collection association a new encryption key, which is stored before it is sent."""
    device = visit.ring.devices[kind]
    credential = device.credentials[DATA_COLLECTION]
    assert device.master_key
    dco = visit.reference.lists().transport_keys(DCO_TRANSPORT).current(visit.ring.group, visit.now.date())
    encrypted = encrypt_device_key(new.encryption, dco)
    key = visit.ask(
        calls.WRAP_KEY, calls.WrapRequest(**visit.for_dco, package=device.master_key, encrypted_key=encrypted)
    )
    credential.pending = new
    visit.save()
    session = visit.associate(kind, MANAGEMENT)
    operations.transfer_keys(session, DATA_COLLECTION, {KeyId.ENCRYPTION: key.wrapped})
    session.close()
    _settle(visit, kind)
    confirm(credential.active == new, f"the {kind} has not switched to its new key")
