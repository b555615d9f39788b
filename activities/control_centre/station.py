"""The Migration Control Centre's activities."""

from contextlib import suppress

from temporalio.client import WorkflowExecutionStatus
from temporalio.service import RPCError

from activities.control_centre.log import IncidentLog
from activities.control_centre.resolution import tell_supplier
from activities.station import Station, asking_workflow, stage, started
from domain.incidents import Incident, RecordedIncident
from domain.parties import Party


class ControlCentre(Station):
    party = Party.CONTROL_CENTRE

    @stage
    def raise_incident(self, incident: Incident) -> RecordedIncident:
        recorded = IncidentLog(self.database).record(incident, started())
        tell_supplier(self.services.home, recorded)
        return recorded

    @stage
    def close_incident(self, key: str) -> None:
        IncidentLog(self.database).resolve(key, started())

    @stage
    def list_s1sps(self, _: None) -> tuple[str, ...]:
        """For a workflow whose job has no policy."""
        return self.policy.s1sps

    @stage
    def make_way(self, workflow_id: str) -> bool:
        """Terminate an earlier run's child, for the asking run to take its work up. Return whether its ID is free."""
        client, wait_for = self.services.client, self.services.wait_for
        found = wait_for(client.get_workflow_handle(workflow_id).describe())
        if found.status is not WorkflowExecutionStatus.RUNNING:
            return True
        if found.parent_id not in (None, asking_workflow()):
            return False
        reason = f"A new run takes its work up, as a child of {asking_workflow()}."
        with suppress(RPCError):  # It has just ended. If not, the start will fail again.
            wait_for(client.get_workflow_handle(workflow_id, run_id=found.run_id).terminate(reason=reason))
        return True
