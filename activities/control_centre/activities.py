"""The Migration Control Centre's activities."""

from contextlib import suppress

from temporalio.client import WorkflowExecutionStatus
from temporalio.service import RPCError

from activities.common.declaration import Timeout, party_activity
from activities.common.party import PartyActivities, asking_workflow, bad_input, started
from activities.common.time_skipping import keep_real_time
from activities.control_centre import earlier_runs, notices
from activities.control_centre.log import IncidentLog
from activities.control_centre.resolution import tell_supplier
from domain.errors import InputError
from domain.incidents import Incident, RecordedIncident
from domain.outcomes import Moment
from domain.parties import Party
from schemas.payloads.notices import Notice, NoticeJob
from schemas.payloads.workflows import HomeRef


class ControlCentre(PartyActivities):
    """The party that records Incidents and has them told, and that asks Temporal for what a workflow cannot."""

    party = Party.CONTROL_CENTRE

    @party_activity(name="raise_incident", timeout=Timeout.CALLS)
    def raise_incident(self, incident: Incident) -> RecordedIncident:
        """Record an Incident, tell any supplier that it is assigned to, and start its notices."""
        recorded = IncidentLog(self.database).record(incident, started())
        tell_supplier(self.services.home, recorded)
        notices.start_notices(self)
        return recorded

    @party_activity(name="close_incident", timeout=Timeout.CALLS)
    def close_incident(self, key: str) -> None:
        """Resolve the Incident with this key, if it is open, and start its notices."""
        IncidentLog(self.database).resolve(key, started())
        notices.start_notices(self)

    @party_activity(name="close_dead_ends", timeout=Timeout.CALLS)
    def close_dead_ends(self, chfs: tuple[str, ...]) -> None:
        """Resolve the open Incidents about these homes' dead ends, and start their notices."""
        IncidentLog(self.database).resolve_those_of(set(chfs), started())
        notices.start_notices(self)

    @party_activity(name="find_notice", timeout=Timeout.RECORDS)
    def find_notice(self, job: NoticeJob) -> Notice:
        """Return the notice of one raising or resolving, with the Incident as it now stands."""
        try:
            incident = IncidentLog(self.database).find(job.incident)
        except InputError as error:
            raise bad_input(str(error)) from None
        return Notice(id=job.workflow_id, event=job.event, change=job.change, incident=incident)

    @party_activity(name="call_webhook", timeout=Timeout.CALLS)
    def call_webhook(self, notice: Notice) -> str:
        """Post a notice to the operator's webhook, if one is set, and say how that went."""
        url = self.services.home.settings.incident_webhook
        return notices.call_webhook(url, notice) if url else "there is none"

    @party_activity(name="list_s1sps", timeout=Timeout.RECORDS)
    def list_s1sps(self, _: None) -> tuple[str, ...]:
        """Return every S1SP's name, for a workflow whose job has no policy."""
        return self.policy.s1sps

    @party_activity(name="begin_timer", timeout=Timeout.RECORDS)
    def begin_timer(self, _: None) -> None:
        """Turn off any time skipping that the asking workflow, a file set's timer, has inherited on the dev server.

        It is idle while other workflows do the work that it times, so it would skip to its end at once.
        """
        self.services.wait_for(keep_real_time(self.services.client, asking_workflow()))

    @party_activity(name="read_earlier_timeline", timeout=Timeout.RECORDS)
    def read_earlier_timeline(self, home: HomeRef) -> tuple[Moment, ...]:
        """Return what the earlier runs of a home's Installation did, for the run that resumes it."""
        return self.services.wait_for(earlier_runs.read_timeline(self.services.client, home))

    @party_activity(name="make_way", timeout=Timeout.RECORDS)
    def make_way(self, workflow_id: str) -> bool:
        """Terminate an earlier run's child, so that the asking run can resume its work. Return whether its ID
        is free.
        """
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
