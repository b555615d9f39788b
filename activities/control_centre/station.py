"""The Migration Control Centre's activities."""

from activities.control_centre.log import IncidentLog
from activities.station import Station, stage, started
from domain.incidents import Incident, RecordedIncident
from domain.parties import Party


class ControlCentre(Station):
    party = Party.CONTROL_CENTRE

    @stage
    def raise_incident(self, incident: Incident) -> RecordedIncident:
        return IncidentLog(self.database).record(incident, started())

    @stage
    def close_incident(self, key: str) -> None:
        IncidentLog(self.database).resolve(key, started())
