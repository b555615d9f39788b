"""How a home's migration ends."""

from enum import StrEnum

from domain.checks import FailedCheck
from domain.identifiers import Eui64
from domain.model import Value


class Result(StrEnum):
    COMMISSIONED = "commissioned"
    MIGRATED = "migrated"
    """The DCC has the hub, and the supplier commissions the other devices (TMAD 6.6)."""
    PART_COMMISSIONED = "part-commissioned"
    NOT_STARTED = "not-started"
    ROLLED_BACK = "rolled-back"
    STRANDED = "stranded"
    """Failed, and could not be handed back."""
    RESUBMITTED = "resubmitted"
    """Not an end: the home goes into a new MCF."""


WITH_THE_DCC = frozenset({Result.COMMISSIONED, Result.MIGRATED, Result.PART_COMMISSIONED})


class Outcome(Value):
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
