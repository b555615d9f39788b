"""The causes that a step's own explanation does not cover.

The TMAD numbers steps, not causes: one step can fail for a wrong key, a silent hub or a timer of the DCO's. `steps.py`
explains each step by its usual cause. A failure that has one of these is explained by that, with its own remedy.
"""

from collections.abc import Mapping
from enum import StrEnum

from domain.remedies import Remedy


class Cause(StrEnum):
    """A reason why a step failed, other than its usual one.

    The values are stored with outcomes, so they never change.
    """

    NEVER_ANSWERED = "never-answered"
    HUB_GONE = "hub-gone"
    SILENCE = "silence"
    BUSY = "busy"
    DEVICE_REFUSED = "device-refused"
    NO_ROUTE = "no-route"
    WRONG_DEVICE = "wrong-device"
    WRONG_CERTIFICATE = "wrong-certificate"
    NOT_AS_ITS_PROFILE = "not-as-its-profile"
    NOT_WHITELISTED = "not-whitelisted"
    COUNTER_USED_UP = "counter-used-up"
    SMSO_REFUSED = "smso-refused"
    NOT_STORED = "not-stored"
    UNSIGNED_PACKAGE = "unsigned-package"
    MEF_UNUSED = "TMAD 5.16"
    DETAILS_UNUSED = "TMAD 5.17"
    NOT_IN_CUSTODY = "TMAD 5.20"
    NOT_VIABLE = "TMAD 5.19"
    UNUSABLE_DETAILS = "TMAD 5.21"
    AUTHORISATION_ENDED = "authorisation-ended"
    SUPPLIER_CHANGED = "supplier-changed"
    DEVICES_CHANGED = "devices-changed"
    BLOCKED = "blocked"
    MVF_TOO_OLD = "mvf-too-old"
    DECOMMISSIONED = "decommissioned"


CAUSES: Mapping[str, tuple[str, Remedy]] = {
    Cause.NEVER_ANSWERED: ("The hub answered no attempt of its WAN test", Remedy.CHECK_SIGNAL),
    Cause.HUB_GONE: ("The hub did not answer", Remedy.CHECK_SIGNAL),
    Cause.SILENCE: ("The hub took the call, but the device's answer never came", Remedy.CHECK_DEVICE),
    Cause.BUSY: ("The device put off every try, as if it were busy", Remedy.CHECK_DEVICE),
    Cause.DEVICE_REFUSED: ("The device answered, and refused what this step asks of it", Remedy.UPGRADE),
    Cause.NO_ROUTE: ("The hub's address is on no network that the S1SP may dial", Remedy.MEND_ROUTE),
    Cause.WRONG_DEVICE: ("The device that answered is not the one that the MCF names", Remedy.MEND_SMSO_DATA),
    Cause.WRONG_CERTIFICATE: ("The hub and the S1SP do not accept each other's certificates", Remedy.CHECK_TLS),
    Cause.NOT_AS_ITS_PROFILE: ("The device does not answer as its model's profile says", Remedy.MEND_PROFILE),
    Cause.NOT_WHITELISTED: ("A device is not on the hub's whitelist", Remedy.CHECK_HAN),
    Cause.COUNTER_USED_UP: ("The device's invocation counter has run out", Remedy.UPGRADE),
    Cause.SMSO_REFUSED: ("The SMSO refused what the S1SP asked of it", Remedy.MEND_SMSO_DATA),
    Cause.NOT_STORED: ("The S1SP could not store what it had read", Remedy.MEND_STORAGE),
    Cause.UNSIGNED_PACKAGE: ("The DCO's answer is not signed with its published key", Remedy.MEND_DCO_KEY),
    Cause.MEF_UNUSED: (
        "The DCO discarded the MEF, as the S1SP used none of it within the 192 hours of TMAD 5.16",
        Remedy.AUTHORISE_UNCHANGED,
    ),
    Cause.DETAILS_UNUSED: (
        "The DCO discarded the home's keys, as the S1SP did not ask for them within the 60 days of TMAD 5.17",
        Remedy.AUTHORISE_UNCHANGED,
    ),
    Cause.NOT_IN_CUSTODY: ("The DCO holds no complete file set that has the home", Remedy.FIND_LOST_FILE),
    Cause.NOT_VIABLE: ("The MEF lacks a key that the DCO needs for the home", Remedy.MEND_SMSO_DATA),
    Cause.UNUSABLE_DETAILS: ("The DCO could not use a key that it holds for the home", Remedy.CHECK_DCO_KEYS),
    Cause.AUTHORISATION_ENDED: ("The authorisation ran out before cutover", Remedy.AUTHORISE_AGAIN),
    Cause.SUPPLIER_CHANGED: ("The home's supplier changed before cutover", Remedy.NEW_SUPPLIER),
    Cause.DEVICES_CHANGED: ("The home's devices changed after the MCF was made", Remedy.AUTHORISE_AGAIN),
    Cause.BLOCKED: ("The SMSO has blocked the home since it was authorised", Remedy.UNBLOCK),
    Cause.MVF_TOO_OLD: ("The home was not cut over within 24 hours of its MVF", Remedy.AUTHORISE_UNCHANGED),
    Cause.DECOMMISSIONED: ("The Requesting Party's decommissioning date has passed", Remedy.TOO_LATE),
}

_ASK_THE_DCO = ("12.9.1.ET02", "12.9.1.ET03", "15.9.5.ET05", "16.10.1.GT03", "16.10.2.ET03")


def timers_behind(step: str) -> tuple[Cause, ...]:
    """Return the DCO's timers that can fail this step. They fail the first step at which a home asks it for a key."""
    return (Cause.MEF_UNUSED, Cause.DETAILS_UNUSED) if step in _ASK_THE_DCO else ()


def cause_cited_by(refusal: str) -> Cause | None:
    """Return the cause of a party's refusal that ends by citing its clause, like "… (TMAD 5.16)"."""
    return next((each for each in Cause if refusal.endswith(f"({each})")), None)
