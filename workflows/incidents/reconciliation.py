"""Starting again what a restore has lost."""

from temporalio import workflow
from temporalio.exceptions import ChildWorkflowError

from activities.control_centre.activities import ControlCentre
from activities.dsp.upkeep import UpkeepActivities
from activities.requesting_party.recovery.restoring import RestoreActivities
from activities.s1sp.keys.activities import KeyUpkeepActivities
from domain.parties import Party
from domain.recovery import Way
from schemas.payloads.reconciliation import ReconciliationResult
from schemas.payloads.recovery import RecoveryJob, RecoveryResult
from schemas.workflow_types import AUTHORISATION, RECOVERY
from workflows.common.base import BaseWorkflow
from workflows.incidents.recovery import Recovery
from workflows.planning.authorisation import Authorisation

RP = Party.REQUESTING_PARTY


@workflow.defn(name="Reconciliation")
class Reconciliation(BaseWorkflow):
    """Starts again the work that a restore has lost. `smets1 reconcile` starts it, once the records agree.

    It asks the SMSOs which hubs have moved, and its Recoveries ask the devices.
    """

    @workflow.run
    async def run(self) -> ReconciliationResult:
        return await self.run_shielded(self._reconcile())

    async def _reconcile(self) -> ReconciliationResult:
        taken, refused = await self._take_lost_authorisations()
        await self.call(RP, RestoreActivities.strand_moved_homes, None, "Ask the SMSOs which hubs have moved")
        days = await self.call(RP, RestoreActivities.open_waiting_days, None, "Open each day that has bookings")
        await self.call(Party.DSP, UpkeepActivities.keep_inventory, None, "Start each acknowledged request again")
        renewals = await self._renew_keys()
        tried, left = await self._recover_homes()
        return ReconciliationResult(
            authorisations_taken_again=taken,
            homes_recovered=tried - left,
            homes_left=left,
            migration_days=tuple(days),
            key_renewals=renewals,
            authorisations_refused=tuple(refused),
        )

    async def _take_lost_authorisations(self) -> tuple[int, list[str]]:
        """Run an Authorisation for each lost file. Return how many were taken, and the files of the rest."""
        refused = []
        lost = await self.call(RP, RestoreActivities.find_lost_authorisations, None, "Look for lost authorisations")
        for number, job in enumerate(lost, start=1):
            try:
                await workflow.execute_child_workflow(
                    Authorisation.run,
                    job,
                    id=self._child_id("authorisation", number),
                    static_summary=AUTHORISATION.summary,
                )
            except ChildWorkflowError:
                refused.append(job.file)
        return len(lost) - len(refused), refused

    async def _renew_keys(self) -> int:
        started = 0
        for s1sp in await self.call(Party.CONTROL_CENTRE, ControlCentre.list_s1sps, None, "List the S1SPs"):
            started += await self.call(s1sp, KeyUpkeepActivities.start_renewals, None, "Start the keys' renewals again")
        return started

    async def _recover_homes(self) -> tuple[int, int]:
        """Run Recoveries for the homes that were cut short. Return how many were tried, and how many are
        still stuck.
        """
        recoveries: list[workflow.ChildWorkflowHandle[Recovery, RecoveryResult]] = []
        last = tried = 0
        while homes := await self.call(
            RP, RestoreActivities.find_homes_cut_short, last, "Find homes that were cut short"
        ):
            job = RecoveryJob(homes=tuple(chf for _, chf in homes), way=Way.FORWARD)
            recovery = await workflow.start_child_workflow(
                Recovery.run,
                job,
                id=self._child_id("recovery", len(recoveries) + 1),
                parent_close_policy=workflow.ParentClosePolicy.ABANDON,
                static_summary=RECOVERY.summary,
            )
            recoveries.append(recovery)
            last, tried = homes[-1][0], tried + len(homes)
        with self.waiting("Its Recoveries"):
            return tried, sum([(await each).left for each in recoveries])

    @staticmethod
    def _child_id(kind: str, number: int) -> str:
        return f"{kind}-{number}-of-{workflow.info().workflow_id}"
