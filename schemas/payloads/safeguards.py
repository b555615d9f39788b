"""Pauses and breakers, as workflows and commands see them."""

from datetime import datetime

from domain.identifiers import Eui64
from domain.model import Value
from domain.outcomes import Failure
from domain.scopes import Scope
from schemas.payloads.workflows import RestartableJob


class Pause(Value):
    """A pause of the cutovers in one scope: everything, an SMSO, a group or a supplier."""

    scope: Scope
    reason: str
    since: datetime

    def __str__(self) -> str:
        reason = f": {self.reason}" if self.reason else ""
        return f"{self.scope} has been paused since {self.since:%Y-%m-%d %H:%M} UTC{reason}"


class Pauses(Value):
    """The pauses that are in force."""

    pauses: tuple[Pause, ...]


class BreakerJob(RestartableJob):
    """The input of `Breaker`: one trip of the breaker of a combination of device models."""

    combination: str
    trip: int
    """How many times its breaker has tripped, this one included."""

    @property
    def workflow_id(self) -> str:
        return f"breaker-{self.combination}-{self.trip}"


class Setback(Value):
    """A failure for which a home is held. Its combination's breaker counts it without waiting for the home to end."""

    chf: Eui64
    migration: int
    failure: Failure
