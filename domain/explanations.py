"""One place to look up any code."""

from domain import duis_codes
from domain.model import Value
from domain.outcomes import STUCK, Outcome, Result
from domain.reason_codes import REASONS
from domain.remedies import Remedy, remedy_for_reason
from domain.steps import STEPS, step_meaning

NO_SECOND_TRY = "The home's migration failed past the point of no return, and cannot be attempted again"


class Explanation(Value):
    code: str
    kind: str
    meaning: str
    who: str | None = None
    action: str | None = None
    groups: tuple[str, ...] = ()
    """Those that have the reason code."""


def _with(remedy: Remedy, code: str, kind: str, meaning: str, groups: tuple[str, ...] = ()) -> Explanation:
    return Explanation(code=code, kind=kind, meaning=meaning, who=remedy.who, action=remedy.action, groups=groups)


def look_up(given: str) -> Explanation | None:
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


def explain_step(code: str, outcome: Outcome) -> Explanation | None:
    """A step or a reason code, with the remedy that fits how the home ended."""
    found = look_up(code)
    if found and outcome.result is Result.RESUBMITTED:
        return _with(Remedy.AWAIT_NEW_MCF, found.code, found.kind, found.meaning, found.groups)
    if found and outcome.result in STUCK and found.action not in (Remedy.REPLACE.action, Remedy.HAND_OVER.action):
        return _with(Remedy.RECOVER, found.code, found.kind, found.meaning, found.groups)
    return found


def cause_of(outcome: Outcome) -> Explanation | None:
    """Its first failed step, or its last if it is stranded, or else its reason code."""
    steps = outcome.failed_steps
    code = steps[-1 if outcome.result is Result.STRANDED else 0] if steps else outcome.reason_code or ""
    if found := explain_step(code, outcome):
        return found.model_copy(update={"meaning": outcome.note.rstrip(".")}) if outcome.note and not steps else found
    return None


def cause_of_replacement(outcome: Outcome) -> Explanation | None:
    found = cause_of(outcome)
    return found and _with(Remedy.REPLACED, found.code, found.kind, found.meaning, found.groups)


def cause_of_write_off(outcome: Outcome) -> Explanation | None:
    found = cause_of(outcome)
    return found and _with(Remedy.VISIT, found.code, found.kind, found.meaning, found.groups)


def cause_of_refusal(code: str, note: str) -> Explanation | None:
    """Of a row that was not booked. Its note has the real cause, where its group has only a near code."""
    found, meaning = look_up(code), note.rstrip(".")
    if found and meaning == NO_SECOND_TRY:
        return _with(Remedy.REPLACE, found.code, found.kind, meaning, found.groups)
    return found and found.model_copy(update={"meaning": meaning})
