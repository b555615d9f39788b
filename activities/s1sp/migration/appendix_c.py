"""The steps for group DA: TMAD Tables 16.9 and 16.10, and Tables C1 to C6."""

from contextlib import suppress
from functools import partial

from sqlalchemy.exc import DBAPIError

from activities.s1sp.migration.common_steps import ask_for_access, confirm_gsme_is_heard, confirm_whitelisted
from activities.s1sp.session.home_session import HomeSession, confirm, step, was_silence
from activities.s1sp.session.keyring import DeviceRecord
from devices.drivers import operations
from devices.drivers.dlms import DlmsSession
from devices.drivers.link import DeviceError
from devices.protocols import objects
from domain.causes import Cause
from domain.checks import StepFailed, SupportingData
from domain.devices import DeviceType
from schemas.rpc import calls

CHF, GPF, ESME, GSME = DeviceType.CHF, DeviceType.GPF, DeviceType.ESME, DeviceType.GSME


def install(visit: HomeSession) -> None:
    """Check the devices (Table 16.9). This comes before the MCF, while the account is still the SMSO's."""
    with step("16.9.1.ET01", 1):
        access = ask_for_access(visit)
    may_have_rotated = {each.id for each in visit.ring.devices.values() if each.holds_only_copy}
    visit.ring.devices = {
        kind: DeviceRecord(id=device, model=access.models.get(kind), pending_rotation=device in may_have_rotated)
        for kind, device in access.devices.items()
    }
    _check_devices(visit)


def secure(visit: HomeSession) -> None:
    """Rotate each meter's SUA key (Table 16.10).

    Gas goes first, because only a failure there can still hand the account back (TMAD 16.11.1).
    """
    if _needs_checking(visit):
        with step("16.9.1.ET01", 1):
            ask_for_access(visit)
        _check_devices(visit)
    if GSME in visit.ring.devices:
        _rotate_key(visit, GSME, "16.10.1.GT")
    with suppress(DeviceError):  # Only to wait out an outage of the WAN on this side of the point of no return.
        visit.dial()
    visit.ring.past_no_return = True
    visit.save()
    _rotate_key(visit, ESME, "16.10.2.ET")


def _needs_checking(visit: HomeSession) -> bool:
    """Return whether the checks of Table 16.9 must be made before any key is rotated.

    They hold for 7 days. A home that another Requesting Party has cut over has not had them at all.
    """
    ring = visit.ring
    if ring.past_no_return or any(each.sua_public_key for each in ring.devices.values()):
        return False
    return ring.checked_at is None or visit.now - ring.checked_at > visit.policy.device_checks_within


def _check_devices(visit: HomeSession) -> None:
    ring = visit.ring
    ring.prepay, ring.checked_at = False, None
    with step("16.9.1.ET01", 1):
        visit.dial(wake=True)
    _check_meter(visit, ESME, "16.9.1.ET01")
    with step("16.9.1.ET01", if_refused=Cause.DEVICE_REFUSED):
        session = visit.associate_openly(CHF)
        ring.whitelist = operations.read_whitelist(session)
        session.close()
    if GSME in ring.devices:
        with step("16.9.2.GT01"):
            confirm_gsme_is_heard(visit)
        _check_meter(visit, GSME, "16.9.2.GT02")
    with step("16.9.4"):
        confirm_whitelisted(visit, DeviceType.PPMID)
    ring.checked_at = visit.now


def _check_meter(visit: HomeSession, kind: DeviceType, number: str) -> None:
    """Read a meter's serial number, zero its vend price change limit, and in prepayment mode try a zero-value
    top-up.
    """
    meter = visit.ring.devices[kind]
    sub_step = partial(step, number, if_refused=Cause.DEVICE_REFUSED)
    with sub_step(1):
        session = visit.associate_openly(GPF if kind is GSME else ESME)
        meter.serial = operations.read_text(session, objects.SERIAL_NUMBER)
        prepayment = operations.is_prepayment(session)
    with sub_step(2):
        if operations.read_number(session, objects.VEND_PRICE_CHANGE_LIMIT):
            session.set(objects.VEND_PRICE_CHANGE_LIMIT, 0)
    if prepayment:
        with sub_step(3):
            utrn = visit.ask_smso(calls.VEND, calls.TopUpQuestion(device_id=meter.id, pence=0))
            accepted = operations.add_credit(session, utrn.digits)
        with sub_step(4):
            confirm(accepted, f"the {kind} refused a zero-value Add Credit")
        _store_prepay_flag(visit, number)
    with sub_step():
        session.close()


def _store_prepay_flag(visit: HomeSession, number: str) -> None:
    """Store that the home has a prepayment meter (sub-step 5).

    If the database stays away, the failure cannot be stored either, and that is an outage.
    """
    visit.ring.prepay = True
    try:
        visit.save()
    except DBAPIError as error:
        data = SupportingData(sub_step=5)
        raise StepFailed(number, "the PrepayFlag could not be stored", data, Cause.NOT_STORED) from error


def _rotate_key(visit: HomeSession, kind: DeviceType, prefix: str) -> None:
    if visit.ring.devices[kind].sua_public_key:
        return
    try:
        _send_rotation(visit, kind, prefix)
    except StepFailed:
        _settle_rotation(visit, kind)
        raise


def _settle_rotation(visit: HomeSession, kind: DeviceType) -> None:
    """Ask a meter whether a rotation that failed has taken effect after all.

    Only a meter that has never rotated its key has no Public Key. With any other answer, the doubt stays.
    """
    meter = visit.ring.devices[kind]
    if not meter.pending_rotation:
        return
    with suppress(DeviceError):
        session = visit.associate_openly(kind)
        meter.pending_rotation = operations.has_rotated_sua_key(session)
        session.close()


def _send_rotation(visit: HomeSession, kind: DeviceType, prefix: str) -> None:
    """Have the DCO authorise a rotation, and send it to the meter (Tables C5 and C6).

    After a lost reply the second sending is refused, and step 06 finds the key again.
    """
    meter = visit.ring.devices[kind]
    request = calls.RotationRequest(**visit.for_dco, device_type=kind, serial=meter.serial or "")
    with step(f"{prefix}04"):
        visit.dial()  # First, or a code could be used up while the WAN is down.
    with step(f"{prefix}03"):
        rotation = visit.ask(calls.AUTHORISE_ROTATION, request)
    try:
        with step(f"{prefix}04"):
            shown = _instruct(visit, visit.associate_openly(kind), rotation)
    except StepFailed as failure:
        if was_silence(failure):
            raise
        with step(f"{prefix}06", 1):
            session = visit.associate_openly(kind)
            current = operations.read_sua_public_key(session)
        with step(f"{prefix}06", 2):
            rotation = visit.ask(calls.AUTHORISE_ROTATION, request.model_copy(update={"current": current}))
        with step(f"{prefix}06", 3):
            shown = _instruct(visit, session, rotation)
    meter.dco_public_key, meter.sua_public_key = rotation.dco_public_key, shown
    meter.pending_rotation = False
    visit.save()


def _instruct(visit: HomeSession, session: DlmsSession, rotation: calls.Rotation) -> calls.SignedPublicKey:
    """Store that a rotation is pending, send its instruction, and return the Public Key that the meter shows."""
    visit.ring.devices[session.device].pending_rotation = True
    visit.save()
    return operations.rotate_sua_key(session, rotation.instruction)
