"""How a home's migration ends."""

from collections import defaultdict
from datetime import datetime
from enum import StrEnum
from typing import Self

from domain.checks import FailedCheck
from domain.identifiers import Eui64
from domain.model import Value


class Result(StrEnum):
    """The way in which a home's migration ended."""

    COMMISSIONED = "commissioned"
    MIGRATED = "migrated"
    """The DCC has the hub, and the supplier commissions the other devices (TMAD 6.6)."""
    PART_COMMISSIONED = "part-commissioned"
    NOT_STARTED = "not-started"
    ROLLED_BACK = "rolled-back"
    STRANDED = "stranded"
    """The migration failed, and the home could not be handed back to its SMSO."""
    RESUBMITTED = "resubmitted"
    """The home goes into a new MCF, so its migration has not really ended."""


WITH_THE_DCC = frozenset({Result.COMMISSIONED, Result.MIGRATED, Result.PART_COMMISSIONED})
STUCK = frozenset({Result.STRANDED, Result.PART_COMMISSIONED})
"""The endings that a Recovery is for."""


class Failure(Value):
    """The failed checks and the reason code that stop a home from going further."""

    checks: tuple[FailedCheck, ...] = ()
    reason_code: str
    """The code that Table A.1 has for most groups. `reason_code()` gives a group's own."""
    resubmit: bool = False
    """Whether the fault is the file set's, so that a new MCF could fix it."""
    resolved: bool = False
    """Whether an operator has asked for that new MCF, which then needs none of the home's resubmissions."""
    hub_asleep: bool = False
    """Whether it was the hub itself that took no call."""

    @classmethod
    def at(cls, step: str, detail: str, reason_code: str, *, resubmit: bool = False, cause: str | None = None) -> Self:
        """Return a failure of one step."""
        failed = FailedCheck(step=step, detail=detail, cause=cause)
        return cls(checks=(failed,), reason_code=reason_code, resubmit=resubmit)

    def and_then(self, later: "Failure") -> "Failure":
        """Return a failure with the checks of both, and this one's reason code."""
        return Failure(checks=self.checks + later.checks, reason_code=self.reason_code)


CANCELLED = Failure.at("cancelled", "an operator cancelled it", "MA999")
RESTORED = Failure.at("restore", "the records of its migration were lost, in whole or in part", "MA999")


class Moment(Value):
    """One line of a home's timeline."""

    at: datetime
    what: str
    result: str = ""


class Outcome(Value):
    """The result of one home's migration, with any reason code and failed checks."""

    chf: Eui64
    result: Result
    reason_code: str | None = None
    failed: tuple[FailedCheck, ...] = ()
    prepay: bool = False
    cut_over: bool = False
    """Whether the hub is left on the DCC's network."""
    past_no_return: bool = False
    """Whether a key has changed that the SMSO cannot be given back (TMAD 5.8A, 16.11.1)."""
    note: str = ""

    @property
    def failed_steps(self) -> list[str]:
        return list(dict.fromkeys(check.step for check in self.failed))

    @property
    def supporting_data(self) -> dict[str, str]:
        """Return the supporting data as text, for each failed step that has some.

        One step can fail for several devices or certificates.
        """
        found = defaultdict(list)
        for check in self.failed:
            if words := check.data.in_words:
                found[check.step].append(words)
        return {step: "; ".join(each) for step, each in found.items()}
