"""What TMAD 5.12 requires before a home is cut over."""

from datetime import datetime

from activities.requesting_party.checks import day_checks
from activities.requesting_party.checks.row_checks import foreign_payment_cards
from domain.causes import Cause
from domain.groups import GROUPS
from domain.outcomes import Failure
from domain.policy import Policy
from schemas.migration_files.installation import Smets1Installation
from schemas.rpc.smso_records import DISPLAYS, SmsoHome
from storage.tables.requesting_party import Migration


def objection(
    migration: Migration, home: SmsoHome, validated_at: datetime | None, policy: Policy, now: datetime
) -> Failure | None:
    """Return why the home may not be cut over now, or None if it may.

    5.12(b) is not checked here. The FileSet confirms it, as it has the MVF.
    """
    group = GROUPS[migration.group]
    if not (migration.commissioned_by_dcc or home.is_all_active or migration.consents):
        return Failure.at("4.36", "it has a Dormant meter, and the MCF's ToBeCommissionedByDCC is False", "MA999")
    if not migration.cut_over:
        if migration.withdrawn:
            return Failure.at("4.23", "it was withdrawn", "MA531")
        if day_checks.has_expired(migration, now):
            detail = "its Migration Week, or its 'Migrate on' day, is over"
            return Failure.at("5.12", detail, "MA101", cause=Cause.AUTHORISATION_ENDED)
        if code := next(day_checks.changed_suppliers(migration, home), None):
            code = group.cutover_failed if group.checked_before_mcf else code  # MEHRS 2.5.2
            detail = "the supplier that authorised it is no longer its supplier"
            return Failure.at("5.12", detail, code, cause=Cause.SUPPLIER_CHANGED)
        if group.checked_before_mcf and any(foreign_payment_cards(home)):
            return Failure.at("5.12", "a payment card has changed since it was authorised", group.cutover_failed)
        if migration.site and _has_changed(migration.site, home):
            detail = "its devices have changed since the MCF was made"
            return Failure.at("5.12", detail, "MA529", cause=Cause.DEVICES_CHANGED)
        if home.flaw:
            return Failure.at("5.12", str(home.flaw), "MA999")
        if home.group is not migration.group:
            return Failure.at("5.12", f"the SMSO's record has it in group {home.group}", "MA999")
        if home.blocked:
            return Failure.at("5.12", "the SMSO has blocked it", "MA117", cause=Cause.BLOCKED)
    if validated_at is None or now - validated_at >= policy.file_set_window:
        return Failure.at("5.12(a)", "its MVF is too old", "MA116", resubmit=True, cause=Cause.MVF_TOO_OLD)
    # A refusal could only strand such a home.
    is_rescue = migration.past_no_return or migration.recovery or not migration.resubmissions
    excused = migration.cut_over and (group.resubmission_skips_wan_check or is_rescue)
    if not excused and day_checks.is_out_of_contact(home, policy, now):
        return Failure.at("5.12(c)", f"the hub was last heard from on {home.last_contact:%Y-%m-%d}", "MA112")
    if home.unmet:
        detail = f"the SMSO has not configured the devices ({home.unmet[0]})"
        code = day_checks.UNMET[home.unmet[0]]
        return Failure.at("5.12(d)", detail, code, cause=Cause.HUB_GONE if code == "MA523" else None)
    return None


def _has_changed(site: Smets1Installation, home: SmsoHome) -> bool:
    """Return whether the home's devices now differ from those in its MCF.

    A display that the MCF does not have is no change, as it may have been left out (TMAD 4.44A).
    """
    described = {(each.id, each.model) for each in site.devices.values()}
    recorded = {(each.id, each.model) for each in home.han}
    needed = {(each.id, each.model) for kind, each in home.devices.items() if kind not in DISPLAYS}
    return not (needed <= described <= recorded)
