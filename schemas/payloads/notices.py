"""What an `IncidentNotice` is given and returns."""

from typing import Literal

from domain.incidents import RecordedIncident
from domain.model import Value

Event = Literal["raised", "resolved"]


class NoticeJob(Value):
    incident: str
    event: Event
    change: int = 1
    """Its place among the Incident's events, as an Incident may be opened again."""

    @property
    def workflow_id(self) -> str:
        return f"incident-notice-{self.incident}-{self.change}-{self.event}"


class Notice(Value):
    """This is also what the webhook is sent."""

    id: str
    """The same if it is sent twice."""
    event: Event
    change: int
    incident: RecordedIncident


class NoticeResult(Value):
    suppliers: tuple[str, ...]
    webhook: str
    """What came of the call."""
