"""Migration Incidents (TMAD 3.5)."""

from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import Final, Literal

from domain.model import Value
from domain.parties import Party, label_of, party_of
from domain.scopes import Scope

TARGET_RESOLUTION: Mapping[int, timedelta] = {
    1: timedelta(hours=4),
    2: timedelta(hours=24),
    3: timedelta(hours=72),
    4: timedelta(days=5),
    5: timedelta(days=10),
}
"""The time within which an Incident of each category is to be resolved.

Category 2 stops a party's work, and becomes 1 if it outlasts its target. 3 holds some homes. 4 holds nothing, and 5 did
no harm.
"""

SUPPLIER: Final = "supplier"


OUTAGE_STEPS: Mapping[Party, str] = {
    Party.REQUESTING_PARTY: "MEHRS 2.5.1",
    Party.VALIDATOR: "MEHRS 2.4.4",
    Party.S1SP: "MEHRS 2.6.1",
    Party.DCO: "MEHRS 2.6.1",
    Party.COMMISSIONING_PARTY: "MEHRS 2.7.1",
    Party.DSP: "MEHRS 2.7.4",
    Party.COS_PARTY: "MEHRS 2.7.4",
}
SMSO_OUTAGE_STEP = "MEHRS 2.5.3"


def no_worker(party: str) -> str:
    """Return the message that says that a party has no worker, and how to start one."""
    return f"The {label_of(party)} has no worker. Start one with `python worker.py --party {party_of(party)}`."


class Incident(Value):
    """A Migration Incident: what went wrong, who must resolve it, and what it holds up."""

    key: str
    """A name for the Incident's cause. While an Incident is open, raising its key again raises nothing new."""
    step: str
    assigned_to: Party | Literal["supplier"]
    summary: str
    category: int = 3
    chf: str | None = None
    header: str | None = None
    held_workflow: str | None = None
    """The workflow to wake when the Incident is resolved."""
    combination: str | None = None
    """The combination of device models whose breaker raised the Incident, if one did."""
    scope: Scope | None = None
    """The homes that it touches, where it is not about one home or one file set."""
    supplier: str | None = None
    """The Signifier of the supplier to which the Incident is assigned, if any.

    That is done where it cannot be resolved without the supplier (TMAD 3.5(c)).
    """
    escalated_at: datetime | None = None
    """When it became a Major Incident. Its target runs from then."""
    amended: bool = False
    """Whether its category or assignee has been changed. That then stands if its cause comes back."""

    @property
    def is_of_a_dead_end(self) -> bool:
        """Return whether the Incident says only that its home was stranded or held.

        Such an Incident ends when the home gets out.
        """
        return any(words in self.key for words in (" is stranded at ", " is held at ", " lost by "))

    @property
    def assignee(self) -> str:
        return f"Supplier {self.supplier}" if self.assigned_to == SUPPLIER else self.assigned_to.label


class RecordedIncident(Incident):
    """An Incident as it is stored, with its ID and its times."""

    id: str
    raised_at: datetime
    target: datetime
    resolved_at: datetime | None = None
