"""What an `IncidentNotice` is given and returns."""

from typing import Literal

from domain.incidents import RecordedIncident
from domain.model import Value

Event = Literal["raised", "resolved"]


class NoticeJob(Value):
    """The input of `IncidentNotice`: an Incident, and whether it was raised or resolved."""

    incident: str
    event: Event
    change: int = 1
    """This event's number among the Incident's events, as an Incident may be opened again."""

    @property
    def workflow_id(self) -> str:
        return f"incident-notice-{self.incident}-{self.change}-{self.event}"


class Notice(Value):
    """The notice that an Incident was raised or resolved. It is also what the webhook is sent."""

    id: str
    """The notice's ID, which is the same if it is sent twice."""
    event: Event
    change: int
    incident: RecordedIncident


class NoticeResult(Value):
    """The result of `IncidentNotice`: the suppliers that were told, and how the webhook's call went."""

    suppliers: tuple[str, ...]
    webhook: str
    """How the call to the webhook went, in words."""
