"""Giving a written-off home SMETS2+ devices, or a SMETS2+ home a new hub."""

from datetime import timedelta
from itertools import count

from temporalio import workflow

from activities.common.party import bad_input
from activities.dco.activities import Dco
from activities.dsp.smets2.retirement import DeviceRetirementActivities
from activities.requesting_party.recovery.replacing import ReplacementActivities
from activities.s1sp.keys.retirement import KeyRetirementActivities
from domain.devices import DeviceType
from domain.incidents import TARGET_RESOLUTION, Incident
from domain.parties import Party
from domain.replacement import ReplacementStep, steps_for_a_home, steps_for_a_hub
from schemas.payloads.smets2 import Errand, Fitted, ReplacementJob, ReplacementResult, SiteVisit
from workflows.common.base import BaseWorkflow

RP, DSP = Party.REQUESTING_PARTY, Party.DSP
_LOOK_EVERY, _LONGEST_WAIT = timedelta(minutes=5), timedelta(hours=1)


@workflow.defn(name="Replacement")
class Replacement(BaseWorkflow):
    """Has new devices fitted and brought into service, and only then has the old ones' keys destroyed.

    Nothing can put the old devices back, so there is no compensation. A run that is cancelled or given up stops between
    two requests, and a new run carries on from there.
    """

    @workflow.init
    def __init__(self, job: ReplacementJob) -> None:
        super().__init__()
        self._job = job
        self.chf = job.chf

    @workflow.run
    async def run(self, job: ReplacementJob) -> ReplacementResult:
        if workflow.info().workflow_id != job.workflow_id:  # Two would each send the requests.
            raise bad_input(f"A home has one Replacement, and this one's ID must be {job.workflow_id}.")
        return await self.run_shielded(self._replace(job.chf))

    async def _replace(self, chf: str) -> ReplacementResult:
        hub_only = await self.call(
            DSP, DeviceRetirementActivities.is_smets2_hub, chf, "See whether the home is SMETS2+ already"
        )
        visit = SiteVisit(chf=chf, hub_only=hub_only, ordered_at=workflow.info().workflow_start_time)
        fitted = await self.call(RP, ReplacementActivities.have_devices_fitted, visit, "Have the new devices fitted")
        if hub_only:
            steps = steps_for_a_hub(has_gas=DeviceType.GSME in fitted.devices)
        else:
            steps = steps_for_a_home(fitted.removed, fitted.devices)
        for step in steps:
            if self.cancelled or not await self._take(step):
                return self._result(fitted, stopped_at=step)
        await self.call(
            DSP,
            DeviceRetirementActivities.confirm_decommissioned,
            fitted,
            "Confirm that the old devices are decommissioned",
        )
        if not hub_only:
            await self._destroy_keys(chf)
        return self._result(fitted)

    async def _take(self, step: ReplacementStep) -> bool:
        """Have one step's request sent, and return whether it succeeded.

        A request that fails holds the home, and is sent again when an operator resolves the Incident.
        """
        for number in count(1):
            errand = Errand(chf=self._job.chf, step=step, attempt=f"{workflow.info().run_id} {number}")
            problem = await self._send_and_wait(errand)
            if problem is None or self.cancelled:
                return problem is None
            incident = Incident(
                key=f"{self._job.workflow_id} {step}",
                step="replacement",
                assigned_to=Party.CONTROL_CENTRE,
                summary=f"The replacement of {self.chf} has stopped at “{step}”. {problem}",
                chf=self.chf,
            )
            if not await self.hold(incident, workflow.now() + TARGET_RESOLUTION[3], lambda: self.cancelled):
                break
        return False

    async def _send_and_wait(self, errand: Errand) -> str | None:
        """Have the request sent, and wait up to an hour for its response. Return what is wrong, if anything is."""
        deadline = workflow.now() + _LONGEST_WAIT
        while True:
            result = await self.call(RP, ReplacementActivities.have_request_sent, errand, str(errand.step))
            if result.is_done or result.problem:
                return result.problem
            if self.cancelled or workflow.now() >= deadline:
                return "No response has come."
            await self.wait_until(workflow.now() + _LOOK_EVERY, "The response", lambda: self.cancelled)

    async def _destroy_keys(self, chf: str) -> None:
        for s1sp in await self.call(RP, ReplacementActivities.list_s1sps, None, "List the S1SPs"):
            await self.call(s1sp, KeyRetirementActivities.destroy_keys, chf, "Destroy the old devices' keys")
        await self.call(Party.DCO, Dco.destroy_keys, chf, "Destroy the old devices' master keys")

    def _result(self, fitted: Fitted, stopped_at: ReplacementStep | None = None) -> ReplacementResult:
        return ReplacementResult(
            chf=self._job.chf,
            outcome="unfinished" if stopped_at else "replaced",
            removed={kind: label.id for kind, label in fitted.removed.items()},
            devices=fitted.devices,
            stopped_at=str(stopped_at) if stopped_at else None,
        )
