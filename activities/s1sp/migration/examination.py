"""Asking a home's devices who is in control. It only opens associations and reads, so it changes nothing."""

from collections.abc import Iterator
from contextlib import suppress

from activities.s1sp.migration.common_steps import ask_for_access
from activities.s1sp.migration.viability import Information, decrypt, keys_in
from activities.s1sp.session.home_session import HomeSession
from activities.s1sp.session.keyring import Credential, DeviceRecord
from devices.drivers import operations
from devices.drivers.link import DeviceError, NotAdmitted
from devices.protocols import objects
from devices.protocols.ciphering import Keys
from domain.checks import StepFailed
from domain.devices import APPENDIX_A_ASSOCIATIONS, Association, DeviceType
from domain.groups import Family
from domain.recovery import AcceptedKey, Examination, KeyFinding
from schemas.migration_files.credentials import GroupInformation
from schemas.rpc import calls
from security.channel import Refused

CHF, GPF, ESME, GSME = DeviceType.CHF, DeviceType.GPF, DeviceType.ESME, DeviceType.GSME

Place = tuple[DeviceType, Association]

_ASSOCIATIONS: dict[Family, list[Place]] = {
    Family.DLMS: [(kind, each) for kind in (CHF, GPF, ESME) for each in APPENDIX_A_ASSOCIATIONS],
    Family.TLS: [(ESME, Association.G)],
}


def examine(visit: HomeSession) -> Examination:
    """Find which network a hub is on, whom it admits, and whose keys its devices accept.

    The session's keyring is changed in passing, and so must not be saved.
    """
    found = Examination(network=visit.network)
    try:
        access = ask_for_access(visit)
        found, visit.network = Examination(network=access.network), access.network
        visit.ring.address, visit.ring.hub_certificate = access.address, access.hub_certificate
        visit.dial(wake=True)
        found = found.model_copy(update={"answers": True})
        if access.hub_certificate:
            found = found.model_copy(update={"admits": _whom_it_admits(visit)})
        if found.admits == "smso":
            return found.model_copy(update={"keys": tuple(_keys_behind_a_closed_hub(visit))})
        keys = _sua_keys(visit, access) if visit.group.family is Family.SUA else _association_keys(visit)
        return found.model_copy(update={"keys": tuple(keys)})
    except (DeviceError, Refused) as error:
        return found.model_copy(update={"problem": str(error)})


def _whom_it_admits(visit: HomeSession) -> str:
    """Return "dcc" or "smso". A hub trusts one certificate, and if it refuses ours it can only have the SMSO's."""
    try:
        visit.connect()
    except NotAdmitted:
        return "smso"
    return "dcc"


def _keys_behind_a_closed_hub(visit: HomeSession) -> Iterator[KeyFinding]:
    """Report the ESME's master key as in doubt if we may have changed anything, as the ESME cannot be asked."""
    esme = visit.ring.devices.get(ESME)
    if visit.ring.past_no_return or (esme and esme.holds_only_copy):
        yield KeyFinding(device=ESME, key="master", accepted=AcceptedKey.IN_DOUBT)


def _sua_keys(visit: HomeSession, access: calls.HubAccess) -> Iterator[KeyFinding]:
    """Find whose SUA key each meter has.

    A meter shows a Public Key once it has rotated, and only the DCO can work its key out from that.
    """
    for kind in (each for each in (ESME, GSME) if each in access.devices):
        session = visit.associate_openly(kind)
        has_rotated = operations.has_rotated_sua_key(session)
        session.close()
        accepted = AcceptedKey.DCC if has_rotated else AcceptedKey.SMSO
        yield KeyFinding(device=kind, key="SUA", accepted=accepted, is_critical=kind is ESME)


def _association_keys(visit: HomeSession) -> Iterator[KeyFinding]:
    """Find whose keys each association accepts, and report any master key that is ours or in doubt."""
    theirs = _keys_of_the_smso(visit)
    for kind, association in _ASSOCIATIONS[visit.group.family]:
        device = visit.ring.devices.get(kind) or DeviceRecord(id="")
        _catch_up(visit, kind, association)
        accepted = _whose(visit, (kind, association), device.credentials.get(association), theirs)
        is_critical = kind is ESME and association in (Association.MANAGEMENT, Association.G)
        yield KeyFinding(device=kind, key=association, accepted=accepted, is_critical=is_critical)
    for kind, device in visit.ring.devices.items():
        if device.pending_master_key:
            yield KeyFinding(device=kind, key="master", accepted=AcceptedKey.IN_DOUBT)
        elif visit.ring.past_no_return and visit.group.family is Family.TLS and kind is ESME:
            yield KeyFinding(device=kind, key="master", accepted=AcceptedKey.DCC)


def _catch_up(visit: HomeSession, kind: DeviceType, association: Association) -> None:
    """Move our invocation counter past the one that the device has for this association."""
    public = association if association is Association.G else Association.PUBLIC
    session = visit.associate_openly(kind, public)
    visit.count_above(operations.read_number(session, objects.invocation_counter(association)))
    session.close()


def _whose(visit: HomeSession, place: Place, held: Credential | None, theirs: dict[Place, Keys]) -> AcceptedKey:
    """Try the SMSO's keys and ours on one association, and return whose it accepts. What came in the MEF is
    the SMSO's.
    """
    from_the_mef = None if held is None or visit.ring.commissioned else held.original or held.active
    known_to_smso = (theirs.get(place), from_the_mef)
    ours = (held.pending, held.active) if held else ()
    candidates = dict.fromkeys(keys for keys in (*known_to_smso, *ours) if keys)
    accepted = visit.find_accepted(*place, candidates)
    if accepted is None:
        return AcceptedKey.NEITHER
    if accepted in known_to_smso:
        return AcceptedKey.SMSO
    can_be_undone = visit.group.family is Family.DLMS and not visit.ring.past_no_return
    return AcceptedKey.RESTORABLE if can_be_undone else AcceptedKey.DCC


def _keys_of_the_smso(visit: HomeSession) -> dict[Place, Keys]:
    """Return the keys that the SMSO holds today. It encrypts them for us, as it would for an MEF."""
    entries = visit.ask_smso(calls.ENCRYPTED_ENTRIES, calls.DeviceIds(ids=(visit.ring.chf,))).entries
    found = {}
    for entry in entries:
        with suppress(StepFailed):
            information = decrypt(entry, visit.group, visit.keys.decrypter)
            for kind, association in _ASSOCIATIONS[visit.group.family]:
                if keys := _keys_at(information, kind, association):
                    found[kind, association] = keys
    return found


def _keys_at(information: Information, kind: DeviceType, association: Association) -> Keys | None:
    if isinstance(information, GroupInformation):
        return keys_in(information.of(kind).of(association))
    return keys_in(information.esme)
