"""The steps for groups EA and EB: TMAD Table 15.9, and Tables B2 to B6."""

import hashlib
from functools import partial

from activities.s1sp.migration.common_steps import ask_for_access, confirm_whitelisted
from activities.s1sp.session.home_session import HomeSession, confirm, step, stored_as, was_silence
from activities.s1sp.session.keyring import Protection
from devices.drivers import operations
from devices.drivers.dlms import DlmsSession
from devices.drivers.link import Busy, DeviceRefusal, NotAdmitted
from devices.protocols import objects
from devices.protocols.objects import KeyId
from domain.causes import Cause
from domain.checks import StepFailed
from domain.devices import Association, DeviceType
from schemas.rpc import calls
from storage.reference import DCO_PACKAGES

CHF, GPF, ESME, GSME, G = DeviceType.CHF, DeviceType.GPF, DeviceType.ESME, DeviceType.GSME, Association.G

_CLOCK_ADJUSTMENT_LIMIT = 9


def install(visit: HomeSession) -> None:
    """Check the devices and prove the ESME's keys (Tables B2 and B3), and check that any PPMID is whitelisted
    (15.9.4).
    """
    visit.once(_check_whitelist, "15.9.1.ET01", ESME)
    visit.once(_check_electricity_meter)
    visit.once(_prove_keys)
    if GSME in visit.ring.devices:
        visit.once(_check_whitelist, "15.9.2.GT01", GSME)
        visit.once(_check_gas_meter)
    with step("15.9.4"):
        confirm_whitelisted(visit, DeviceType.PPMID)


def secure(visit: HomeSession) -> None:
    """Protect the ESME, and replace its master key and its association's keys (Table B6).

    What an earlier attempt or an earlier MCF has done is not done again.
    """
    esme = visit.ring.devices[ESME]
    credential = esme.credentials[G]
    with step("15.9.5.ET09") if visit.ring.past_no_return else step("15.9.5.ET04", 1):
        session = visit.associate(ESME, G)
    if credential.original:
        _note_new_master_key(visit)
        return
    if not visit.ring.past_no_return:
        _protect(visit, session)
        _change_master_key(visit, session)
    if not credential.original:
        _change_association_keys(visit, session)


def undo(visit: HomeSession) -> None:
    """Undo ET04, and then give the hub the SMSO's certificate (15.10.3), after which it will not talk to us."""
    ring = visit.ring
    with step(visit.group.undo_step):
        access = ask_for_access(visit)
        ring.hub_certificate = access.hub_certificate
        try:
            visit.connect()
        except NotAdmitted:
            if ring.smso_certificate_sent:
                return
            raise
        if (esme := ring.devices.get(ESME)) and esme.protection_before:
            if _has_taken_new_master_key(visit):
                return
            _configure(visit.associate(ESME, G), esme.protection_before)
            esme.protection_before = None
        ring.smso_certificate_sent = True
        visit.save()
        visit.associate_openly(CHF).set(objects.OPERATOR_CERTIFICATE, access.smso_certificate, can_repeat=False)


def _has_taken_new_master_key(visit: HomeSession) -> bool:
    """Ask the ESME again, and return whether it has taken its new master key.

    If it still will not say, the key stays pending, and so is never deleted.
    """
    try:
        visit.carry_out(_test_pending_master_key)
    except StepFailed as failure:
        if isinstance(failure.__cause__, Busy):  # It may say later, so the hub is not given away yet.
            raise failure.__cause__ from None
        visit.associate(ESME, G)
    if visit.ring.devices[ESME].credentials[G].original:
        _note_new_master_key(visit)
    return visit.ring.past_no_return


def _test_pending_master_key(visit: HomeSession) -> None:
    """Try a key change under a master key that is in doubt, as only that shows whether the ESME has it."""
    esme = visit.ring.devices[ESME]
    session = visit.associate(ESME, G)
    is_in_doubt = esme.pending_master_key and not esme.credentials[G].original
    if is_in_doubt:
        _change_association_keys(visit, session)


@stored_as("_check_whitelist")
def _check_whitelist(visit: HomeSession, number: str, kind: DeviceType) -> None:
    with step(number, 1):
        visit.dial()
    with step(number, 2, if_refused=Cause.WRONG_CERTIFICATE):
        visit.connect()
    visit.ring.smso_certificate_sent = False
    with step(number, 3, if_refused=Cause.DEVICE_REFUSED):
        session = visit.associate_openly(CHF)
        visit.ring.whitelist = operations.read_whitelist(session)
        session.close()
    with step(number, 4, if_refused=Cause.NOT_WHITELISTED):
        confirm_whitelisted(visit, kind)


@stored_as("_check_electricity_meter")
def _check_electricity_meter(visit: HomeSession) -> None:
    with step("15.9.1.ET02", 1):
        session = visit.associate_openly(ESME, G)
        visit.count_above(operations.read_number(session, objects.invocation_counter(G)))
    _check_payment_mode(visit, session, ESME, "15.9.1.ET02", 3)


@stored_as("_prove_keys")
def _prove_keys(visit: HomeSession) -> None:
    with step("15.9.1.ET03", 1):
        session = visit.associate(ESME, G)
    with step("15.9.1.ET03", 2):
        session.close()


@stored_as("_check_gas_meter")
def _check_gas_meter(visit: HomeSession) -> None:
    with step("15.9.2.GT02", 1):
        session = visit.associate_openly(GPF)
    _check_payment_mode(visit, session, GSME, "15.9.2.GT02", 5)


def _check_payment_mode(visit: HomeSession, session: DlmsSession, kind: DeviceType, number: str, first: int) -> None:
    with step(number, first):
        prepayment = operations.is_prepayment(session)
    with step(number, first + 1):
        has_key = visit.ring.devices[kind].prepayment.has("prepayment_key")
        confirm(has_key or not prepayment, f"the MEF lacks the {kind}'s PrepaymentKey")
    with step(number, first + 2 if kind is ESME else first):
        session.close()
    visit.ring.prepay |= prepayment


def _protect(visit: HomeSession, session: DlmsSession) -> None:
    """Limit the ESME's clock changes and writes, and give it the DCO's firmware key (ET04). The old values are kept."""
    esme, sub_step = visit.ring.devices[ESME], partial(step, "15.9.5.ET04")
    with sub_step(1):
        esme.protection_before = esme.protection_before or Protection(
            clock_adjustment_limit=operations.read_number(session, objects.CLOCK_ADJUSTMENT_LIMIT),
            write_protection=bool(session.get(objects.WRITE_PROTECTION)),
            firmware_key=operations.read_octets(session, objects.FIRMWARE_KEY),
        )
        visit.save()
        session.set(objects.CLOCK_ADJUSTMENT_LIMIT, _CLOCK_ADJUSTMENT_LIMIT)
    with sub_step(2):
        session.set(objects.WRITE_PROTECTION, True)
    with sub_step(3):
        confirm(session.get(objects.WRITE_PROTECTION) is True, "the ESME has not restricted write access")
    with sub_step(4):
        session.set(objects.FIRMWARE_KEY, hashlib.sha256(visit.reference.lists().published(DCO_PACKAGES)).digest())


def _configure(session: DlmsSession, protection: Protection) -> None:
    session.set(objects.FIRMWARE_KEY, protection.firmware_key)
    session.set(objects.WRITE_PROTECTION, protection.write_protection)
    session.set(objects.CLOCK_ADJUSTMENT_LIMIT, protection.clock_adjustment_limit)


def _change_master_key(visit: HomeSession, session: DlmsSession) -> None:
    """Have the DCO make a new master key, and send it to the ESME (ET05 to ET07)."""
    esme = visit.ring.devices[ESME]
    sent_before = esme.pending_master_key is not None
    with step("15.9.5.ET05", device_id=esme.id):
        request = calls.NewMasterKeyRequest(**visit.for_dco, device_id=esme.id, successor=esme.pending_master_key)
        new = visit.ask(calls.NEW_MASTER_KEY, request)
    esme.pending_master_key = new.package
    visit.save()
    with step("15.9.5.ET06"):
        try:
            operations.transfer_keys(session, G, {KeyId.MASTER: new.wrapped})
        except DeviceRefusal:
            if not sent_before:  # It has refused the only sending of this key, so it cannot have it.
                esme.pending_master_key = None
                visit.save()
                raise
            # The ESME may refuse because it took this key last time. A master key opens no association, so only a
            # key change made with it can show that.
            if not _takes_new_association_keys(visit, session):
                raise
    _note_new_master_key(visit)


def _note_new_master_key(visit: HomeSession) -> None:
    """Store that the ESME has its new master key (ET07).

    The SMSO cannot be given this key, so there is no way back (TMAD 5.8A).
    """
    esme = visit.ring.devices[ESME]
    esme.master_key, esme.pending_master_key = esme.pending_master_key or esme.master_key, None
    visit.ring.past_no_return = True
    visit.save()


def _takes_new_association_keys(visit: HomeSession, session: DlmsSession) -> bool:
    """Return whether the ESME takes new keys that are wrapped under the new master key.

    False does not show that it lacks the new master key, as a refusal does not give its cause.
    """
    try:
        _change_association_keys(visit, session)
    except StepFailed as failure:
        if failure.check.step == "15.9.5.ET09" and not was_silence(failure):
            return False
        raise
    return True


def _change_association_keys(visit: HomeSession, session: DlmsSession) -> None:
    """Have the DCO make new keys for association G, send them, and confirm that the ESME uses them (ET08 to ET10)."""
    esme = visit.ring.devices[ESME]
    credential, package = esme.credentials[G], esme.pending_master_key or esme.master_key
    assert package
    if credential.pending is None:
        with step("15.9.5.ET08", device_id=esme.id):
            visit.have_keys_made(credential, package)
    with step("15.9.5.ET09"):
        operations.transfer_keys(session, G, {KeyId(which): key for which, key in credential.pending_wrapped.items()})
    _note_new_master_key(visit)
    with step("15.9.5.ET10", 1):
        session.close()
        visit.associate(ESME, G).close()
        confirm(credential.original, "the ESME has not switched to its new keys")
