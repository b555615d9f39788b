"""What TMAD 5.12 requires before a home is cut over."""

from datetime import datetime

from activities.requesting_party import day_checks
from activities.requesting_party.row_checks import foreign_payment_cards
from domain.groups import GROUPS
from domain.outcomes import Failure
from domain.policy import Policy
from schemas.calls import SmsoHome
from storage.tables.requesting_party import Migration


def objection(
    migration: Migration, home: SmsoHome, validated_at: datetime | None, policy: Policy, now: datetime
) -> Failure | None:
    """5.12(b) is the FileSet's to confirm, as it has the MVF."""
    group = GROUPS[migration.group]
    if not migration.cut_over:
        if day_checks.has_expired(migration, now):
            return Failure.at("5.12", "the Migration Week is over", "MA101")
        if code := next(day_checks.changed_suppliers(migration, home), None):
            code = group.cutover_failed if group.checked_before_mcf else code  # MEHRS 2.5.2
            return Failure.at("5.12", "the supplier that authorised it is no longer its supplier", code)
        if group.checked_before_mcf and any(foreign_payment_cards(home)):
            return Failure.at("5.12", "a payment card has changed since it was authorised", group.cutover_failed)
    if validated_at is None or now - validated_at >= policy.file_set_window:
        return Failure.at("5.12(a)", "its MVF is too old", "MA116", resubmit=True)
    is_rescue = migration.past_no_return or not migration.resubmissions  # A refusal could only strand it.
    excused = migration.cut_over and (group.resubmission_skips_wan_check or is_rescue)
    if not excused and day_checks.is_out_of_contact(home, policy, now):
        return Failure.at("5.12(c)", f"the hub was last heard from on {home.last_contact:%Y-%m-%d}", "MA112")
    if not home.configured:
        return Failure.at("5.12(d)", "the SMSO has not sent the devices their configuration", "MA111")
    return None
