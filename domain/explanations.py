"""The meaning and the remedy of any step, reason code or DUIS code, and of how a home ended."""

from domain import duis_codes
from domain.causes import CAUSES, timers_behind
from domain.model import Value
from domain.outcomes import STUCK, Outcome, Result
from domain.reason_codes import REASONS
from domain.remedies import Remedy, remedy_for_reason
from domain.steps import STEPS, step_meaning

NO_SECOND_TRY = "The home's migration failed past the point of no return, and cannot be attempted again"
WITHDRAWN = "It was withdrawn"
DAY_CANCELLED = "Its MigrationDay was cancelled"
TOO_LATE = "It was not begun, as the Requesting Party's decommissioning date has passed"
MOVED_WEEK = "One of its suppliers has moved it"
OTHER_WEEK = "The home's other supplier has authorised it for another week"
AUTHORISED_ANEW = "Its new supplier has authorised it"
WRONG_RECORD = "In the SMSO's record"

_BY_NOTE = {
    **{reason.meaning: remedy_for_reason(code) for code, reason in REASONS.items()},
    NO_SECOND_TRY: Remedy.REPLACE,
    WITHDRAWN: Remedy.AUTHORISE_AGAIN,
    DAY_CANCELLED: Remedy.AUTHORISE_AGAIN,
    TOO_LATE: Remedy.TOO_LATE,
    MOVED_WEEK: Remedy.AGREE_WEEK,
    OTHER_WEEK: Remedy.AGREE_WEEK,
    AUTHORISED_ANEW: Remedy.NOTHING_MORE,
    WRONG_RECORD: Remedy.MEND_SMSO_DATA,
}
"""The remedy for a refused row or home, by how its note begins.

Notes are stored, so these words must not change.
"""

_ONLY_WHILE_WE_HAVE_IT = (Remedy.MAKE_FILE_AGAIN, Remedy.ADMIT_HUB, Remedy.RECOVER, Remedy.RESUME, Remedy.RESET_BREAKER)
"""The remedies that no longer apply once a home has ended with its SMSO.

No Incident, pause or recovery can do anything for such a home.
"""
_NEED_AN_AUTHORISATION = {each for each in Remedy if "authorise" in each.action.lower()} - {Remedy.NEW_SUPPLIER}
"""The remedies that call for a new authorisation, and so do not suit a Dormant home.

That is scheduled by the DCC, and no supplier can authorise it unless it becomes Active.
"""


class Explanation(Value):
    """The meaning of one code, and who must do what about it."""

    code: str
    kind: str
    meaning: str
    who: str | None = None
    action: str | None = None
    groups: tuple[str, ...] = ()
    """The groups that have this reason code."""


def _with(remedy: Remedy, code: str, kind: str, meaning: str, groups: tuple[str, ...] = ()) -> Explanation:
    return Explanation(code=code, kind=kind, meaning=meaning, who=remedy.who, action=remedy.action, groups=groups)


def look_up(given: str) -> Explanation | None:
    """Explain a step number, a reason code or a DUIS code, or return None if there is no such code."""
    code = next((step for step in STEPS if step.lower() == given.strip().lower()), given.strip().upper())
    if found := step_meaning(code):
        return _with(found[1], code, "step", found[0])
    if reason := REASONS.get(code):
        return _with(remedy_for_reason(code), code, "reason code", reason.meaning, tuple(sorted(reason.groups)))
    if meaning := duis_codes.meaning(code):
        return Explanation(code=code, kind="alert code" if code[0] in "NS8" else "response code", meaning=meaning)
    return None


def every_code() -> list[str]:
    return [*REASONS, *STEPS, *duis_codes.RESPONSE_CODES, *duis_codes.DCC_ALERTS, *duis_codes.S1SP_ALERTS]


def other_causes(step: str) -> list[Explanation]:
    """Explain each of the DCO's timers that can fail this step, with nothing wrong at the home."""
    return [_with(CAUSES[each][1], step, "step", CAUSES[each][0]) for each in timers_behind(step)]


def explain_step(code: str, outcome: Outcome, *, is_dormant: bool = False) -> Explanation | None:
    """Explain a step or a reason code by its real cause, with the remedy that fits how the home ended."""
    found = look_up(code)
    if found is None:
        return None
    meaning, remedy = _real_cause(found, outcome)
    remedy = _remedy_after(outcome.result, remedy)
    if is_dormant and remedy in _NEED_AN_AUTHORISATION:
        remedy = Remedy.RESCHEDULE  # MEHRS 4.1
    return _with(remedy, found.code, found.kind, meaning, found.groups)


def _real_cause(found: Explanation, outcome: Outcome) -> tuple[str, Remedy]:
    """Return what went wrong, and its remedy. A step or a code alone tells only the usual cause."""
    of_step = step_meaning(found.code)
    usual = of_step[1] if of_step else remedy_for_reason(found.code)
    if not outcome.failed and outcome.note:
        return outcome.note.rstrip("."), _remedy_for_note(outcome.note) or usual
    cause = next((each.cause for each in outcome.failed if each.step == found.code), None)
    if cause is None or cause not in CAUSES:
        return found.meaning, usual
    meaning, remedy = CAUSES[cause]
    if usual is Remedy.RECOVER:  # Such a step says what was left undone, and that is so whatever the cause.
        meaning = f"{found.meaning}. {meaning}"
    if usual is Remedy.REPLACE:  # MEHRS 2.6.5
        remedy = usual
    return meaning, remedy


def _remedy_after(result: Result, remedy: Remedy) -> Remedy:
    """Return the remedy, or the one that takes its place now that the home has ended in this way."""
    if result is Result.RESUBMITTED:
        return Remedy.AWAIT_NEW_MCF
    if result in STUCK and remedy not in (Remedy.REPLACE, Remedy.HAND_OVER):
        return Remedy.RECOVER
    if result in (Result.ROLLED_BACK, Result.NOT_STARTED) and remedy in _ONLY_WHILE_WE_HAVE_IT:
        return Remedy.MEND_FOR_NEXT_TIME
    if result is Result.MIGRATED and remedy is Remedy.MAKE_FILE_AGAIN:  # The wait for its SCF has been given up.
        return Remedy.TELL_SUPPLIER
    return remedy


def _remedy_for_note(note: str) -> Remedy | None:
    """Return the remedy for the cause that a note gives, as its group may have only a near code for that cause."""
    for beginning, remedy in _BY_NOTE.items():
        if note.startswith(beginning):
            return remedy
    return None


def cause_of(outcome: Outcome, *, is_dormant: bool = False) -> Explanation | None:
    """Explain an outcome's first failed step, or the one at which it is stuck, or else its reason code."""
    steps = outcome.failed_steps
    if not steps:
        return explain_step(outcome.reason_code or "", outcome, is_dormant=is_dormant)
    if outcome.result not in STUCK or len(steps) == 1:
        return explain_step(steps[0], outcome, is_dormant=is_dormant)
    first, last = explain_step(steps[0], outcome), explain_step(steps[-1], outcome)
    if first is None or last is None:
        return last
    return last.model_copy(update={"meaning": f"{last.meaning}. Before that it failed {first.code}: {first.meaning}"})


def cause_of_replacement(outcome: Outcome) -> Explanation | None:
    """Explain an outcome, with the remedy for a home whose devices have been replaced by SMETS2+."""
    found = cause_of(outcome)
    return found and _with(Remedy.REPLACED, found.code, found.kind, found.meaning, found.groups)


def cause_of_write_off(outcome: Outcome) -> Explanation | None:
    """Explain an outcome, with the remedy for a home that has been written off."""
    found = cause_of(outcome)
    return found and _with(Remedy.VISIT, found.code, found.kind, found.meaning, found.groups)


def cause_of_refusal(code: str, note: str) -> Explanation | None:
    """Explain why a row was not booked. Its note has the real cause, where its group has only a near code."""
    found = look_up(code)
    if found is None:
        return None
    is_catch_all = found.code in ("MA999", *REASONS["MA999"].otherwise)  # Then the row itself could not be read.
    remedy = _remedy_for_note(note) or (Remedy.MEND_ROW if is_catch_all else remedy_for_reason(found.code))
    return _with(remedy, found.code, found.kind, note.rstrip("."), found.groups)
