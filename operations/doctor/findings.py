"""A check, and the finding that it returns."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal

from domain.errors import InputError
from domain.model import Value

NOTICE = timedelta(days=30)
"""How long before a certificate or a revocation list runs out there is a warning."""


class Finding(Value):
    """The result of one check, with the remedy if something is wrong."""

    check: str
    subject: str
    status: Literal["ok", "warning", "fault"]
    """How serious the finding is. A fault stops some work now, and a warning does not."""
    detail: str
    remedy: str | None = None


@dataclass(frozen=True)
class DoctorCheck:
    """One kind of check on one thing, such as the keys of the S1SP."""

    name: str
    subject: str

    def ok(self, detail: str) -> Finding:
        return Finding(check=self.name, subject=self.subject, status="ok", detail=detail)

    def warning(self, detail: str, remedy: str) -> Finding:
        return Finding(check=self.name, subject=self.subject, status="warning", detail=detail, remedy=remedy)

    def fault(self, detail: str, remedy: str) -> Finding:
        return Finding(check=self.name, subject=self.subject, status="fault", detail=detail, remedy=remedy)

    def refusal(self, error: Exception) -> Finding:
        """Return a fault made from an InputError, whose last sentence is taken as the remedy."""
        detail, _, remedy = str(error).rpartition(". ")
        if not detail:
            return self.fault(remedy, "Correct it.")
        return self.fault(f"{detail}.", remedy)

    def expiry(self, what: str, end: datetime, now: datetime, remedy: str) -> Finding:
        """Return a fault if something has run out, a warning if it will within `NOTICE`, and otherwise ok."""
        if end < now:
            return self.fault(f"{what} ran out on {end:%Y-%m-%d}.", remedy)
        if end < now + NOTICE:
            return self.warning(f"{what} runs out on {end:%Y-%m-%d}.", remedy)
        return self.ok(f"{what} is good until {end:%Y-%m-%d}.")

    def guarded(self, look: Callable[[], Finding], remedy: str) -> Finding:
        """Run `look`, and turn any exception into a fault of this check, so that the other checks still run."""
        try:
            return look()
        except InputError as error:
            return self.refusal(error)
        except OSError as error:
            return self.fault(f"{error.filename or 'It'} cannot be read: {error.strerror or error}.", remedy)
        except Exception as error:  # Its text is left out, as that could hold anything.
            return self.fault(f"It cannot be read ({type(error).__name__}).", remedy)
