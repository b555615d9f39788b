"""The checks that the reference data has all that a migration needs, and is in date."""

from collections import defaultdict
from datetime import datetime

from sqlalchemy import select

from domain.parties import Party, Role
from operations.doctor.databases import REFERENCE, reading
from operations.doctor.findings import DoctorCheck, Finding
from schemas.user_files.reference import CertifiedProduct, EligibleProduct, GroupProduct, PartyId
from storage.reference import DCO_PACKAGES, PUBLISHED, Lists, tls_name, transport_name
from storage.reference_files import LIST_FILES, REGISTRATIONS_FILE
from storage.state_folder import StateFolder
from storage.stored_names import stored_name
from storage.tables.reference import Item, RegistrationRow

_LOAD = "with `smets1 reference load DIR`."
_NEEDED_LISTS = (CertifiedProduct, GroupProduct, EligibleProduct, PartyId)


class Loaded:
    """What the reference database holds now."""

    def __init__(self, home: StateFolder) -> None:
        self.items: dict[str, dict[str, bytes]] = defaultdict(dict)
        self.has_registrations = False
        with reading(home, REFERENCE) as session:
            if session:
                for item in session.scalars(select(Item).order_by(Item.key)):
                    self.items[item.kind][item.key] = item.content
                self.has_registrations = session.scalar(select(RegistrationRow).limit(1)) is not None
        self.lists = Lists(self.items, home.settings.role_codes)
        self.s1sps = home.settings.policy.s1sps


def check_reference(loaded: Loaded, now: datetime) -> list[Finding]:
    contents = DoctorCheck("reference data", "contents")
    revocations = DoctorCheck("reference data", "revocation lists")
    officers = DoctorCheck("reference data", "suppliers' IKI")
    again = f"Load it again {_LOAD}"
    return [
        contents.guarded(lambda: _contents(contents, loaded), again),
        revocations.guarded(lambda: _revocation_lists(revocations, loaded.lists, now), again),
        officers.guarded(lambda: _officers(officers, loaded.lists, now), again),
    ]


def _contents(check: DoctorCheck, loaded: Loaded) -> Finding:
    lists, repository = loaded.lists, loaded.lists.repository
    missing = [LIST_FILES[model] for model in _NEEDED_LISTS if not loaded.items[stored_name(model)]]
    if not loaded.has_registrations:
        missing.append(REGISTRATIONS_FILE)
    missing += [f"published/{name}.pem" for name in _missing_keys(loaded)]
    roles = {repository.role_of(each) for each in repository.certificates}
    missing += [f"the {role} certificate" for role in (Role.ROOT, Role.DSP_XML_SIGN) if role not in roles]
    if missing:
        return check.fault(f"Missing: {', '.join(missing)}.", f"Load them {_LOAD}")
    counts = (
        f"{len(lists.certified)} products, {len(lists.parties)} parties, {len(repository.certificates)} certificates"
    )
    return check.ok(f"{counts}, and Registration Data.")


def _missing_keys(loaded: Loaded) -> list[str]:
    """Return the names of the published keys that are missing. A dated transport key will do for the undated one."""
    published = loaded.items[PUBLISHED]
    transport = map(transport_name, (*loaded.s1sps, Party.DCO))
    missing = [name for name in transport if not any(each.startswith(name) for each in published)]
    return missing + [name for name in (DCO_PACKAGES, *map(tls_name, loaded.s1sps)) if name not in published]


def _revocation_lists(check: DoctorCheck, lists: Lists, now: datetime) -> Finding:
    """Check the revocation list that runs out first. Lists are only ever added, so each issuer's latest counts."""
    latest: dict[str, datetime] = {}
    for each in lists.repository.revocation_lists:
        if due := each.next_update_utc:
            issuer = each.issuer.rfc4514_string()
            latest[issuer] = max(due, latest.get(issuer, due))
    if not latest:
        return check.ok("None has a date on which it runs out.")
    first = min(latest, key=latest.__getitem__)
    return check.expiry(f"That of {first}", latest[first], now, f"Load a new one {_LOAD}")


def _officers(check: DoctorCheck, lists: Lists, now: datetime) -> Finding:
    """Check the dates of the suppliers' IKI certificates.

    One that has run out stops only that supplier's files, so it is a warning.
    """
    ends = {}
    for signifier in lists.by_signifier:
        if certificates := lists.officers(signifier):
            ends[signifier] = max(each.x509.not_valid_after_utc for each in certificates)
    if not ends:
        return check.warning("There is none, so no supplier's zip is taken.", f"Load iki/<Signifier>.pem {_LOAD}")
    first = min(ends, key=ends.__getitem__)
    remedy = f"Get a new iki/{first}.pem from the supplier, and load it {_LOAD}"
    finding = check.expiry(f"That of {first}", ends[first], now, remedy)
    return check.warning(finding.detail, remedy) if finding.status == "fault" else finding
