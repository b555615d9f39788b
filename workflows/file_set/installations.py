"""A FileSet's Installations: starting them, knowing where each has got to, and releasing them at each gate."""

import asyncio
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial

from temporalio import workflow
from temporalio.exceptions import ApplicationError, FailureError

from activities.requesting_party.installations.outcomes import OutcomeActivities
from domain import search_attributes as attribute
from domain.incidents import Incident
from domain.outcomes import Outcome, Result
from domain.parties import Party
from domain.reason_codes import reason_code
from schemas.payloads.activities import Recording
from schemas.payloads.resume import SetStanding
from schemas.payloads.workflows import (
    FileSetJob,
    Gate,
    GateRelease,
    HomeRef,
    InstallationJob,
    Restart,
    Stage,
    StageReport,
    Tally,
)
from workflows.common.children import OUTLIVES_ITS_PARENT, Child
from workflows.common.restartable import RestartableWorkflow
from workflows.common.search_attributes import attributes_for_child
from workflows.installation.state import BEYOND, GATE_AT
from workflows.installation.workflow import Installation

_UNLISTED = (Stage.CUT_OVER, Stage.INSTALLED)
"""The waits that a home does not list unless it is told that they will be long."""


class Installations:
    """Keeps each home's stage and the releases that it has been given, and has a Child for each that has not ended."""

    def __init__(self, owner: RestartableWorkflow, job: FileSetJob, on_end: Callable[[Outcome], None]) -> None:
        self._owner, self._job, self._on_end = owner, job, on_end
        self._stages = {home.chf: Stage.VALIDATING for home in job.homes}
        self._counts = Counter(self._stages.values())
        self._children: dict[str, Child[Installation, Outcome]] = {}
        self._releases: dict[tuple[str, Gate], GateRelease] = {}
        self._run_name: str | None = None
        self._results: Counter[Result] = Counter()
        self._tasks: list[asyncio.Task[None]] = []

    @property
    def started(self) -> bool:
        return bool(self._children)

    @property
    def all_ended(self) -> bool:
        return self._counts[Stage.ENDED] == len(self._stages)

    @property
    def tally(self) -> Tally:
        return Tally(outcomes=self._results)

    @property
    def counts(self) -> Counter[Stage]:
        return self._counts

    def any_at(self, *stages: Stage) -> bool:
        return any(self._counts[stage] for stage in stages)

    def at(self, *stages: Stage) -> tuple[str, ...]:
        return tuple(chf for chf, stage in self._stages.items() if stage in stages)

    def move(self, chf: str, stage: Stage) -> None:
        if self._stages.get(chf, Stage.ENDED) is not Stage.ENDED:
            self._counts[self._stages[chf]] -= 1
            self._counts[stage] += 1
            self._stages[chf] = stage

    def resume(self, standing: SetStanding) -> None:
        """Count the homes that ended under an earlier run. They get no Installation."""
        self._run_name = standing.taken_up_as
        for outcome in standing.ended:
            self._note_end(outcome)

    def start(self, stage: Stage, validation: Mapping[str, GateRelease]) -> None:
        """Start an Installation for each home that has not ended, with its release from the first gate if that is
        known.
        """
        restart = Restart.LOST if self._run_name else None
        for home in self._job.homes:
            if self._stages[home.chf] is Stage.ENDED:
                continue
            self.move(home.chf, stage)
            if release := validation.get(home.chf):
                self.remember(home.chf, release)
            self._children[home.chf] = child = Child(
                self._owner,
                home.workflow_id,
                launch=partial(self._launch, home),
                on_result=self._note_end,
                on_loss=partial(self._account_for, home),
            )
            if self._owner.cancelled:
                child.cancel()
            self._tasks.append(asyncio.create_task(child.start(restart)))

    def is_from_ours(self, report: StageReport) -> bool:
        """Return whether the signal came from a running child of this run."""
        is_running = report.chf in self._children and self._stages[report.chf] is not Stage.ENDED
        return is_running and report.file_set_run == self._run_name and report.stage is not Stage.ENDED

    def note(self, report: StageReport) -> None:
        """Record a home's new stage. If a resumed home comes to a gate that it has passed before, release it again."""
        gate = GATE_AT.get(report.stage) if report.restarted else None
        release = self._releases.get((report.chf, gate)) if gate else None
        if release:
            self._tasks.append(asyncio.create_task(self.release({report.chf: release}, BEYOND[release.gate])))
        else:
            self.move(report.chf, report.stage)

    def remember(self, chf: str, release: GateRelease) -> None:
        """Keep a release, for any later run of the home's Installation."""
        self._releases[chf, release.gate] = release

    async def release(self, releases: Mapping[str, GateRelease], stage: Stage) -> None:
        """Signal each home its release from a gate, and count it as at this stage."""
        for chf, release in releases.items():
            self.move(chf, stage)
            self.remember(chf, release)
        listeners = [chf for chf in releases if chf in self._children]
        await asyncio.gather(*(self._children[chf].signal(Installation.proceed, releases[chf]) for chf in listeners))

    async def keep_waits_listed(self) -> None:
        """From now on, have each home that comes to a gate show it in the list of workflows."""
        told: set[tuple[str, Stage]] = set()

        def untold() -> list[tuple[str, Stage]]:
            return [each for each in self._stages.items() if each[1] in _UNLISTED and each not in told]

        while True:
            while not (waiting := untold()):
                await workflow.wait_condition(lambda: self.any_at(*_UNLISTED) and bool(untold()))
            if not workflow.patched("a-long-wait-is-listed"):
                return
            told.update(waiting)
            await asyncio.gather(*(self._children[chf].signal(Installation.linger, stage) for chf, stage in waiting))

    def cancel(self) -> None:
        for child in self._children.values():
            child.cancel()

    async def _launch(
        self, home: HomeRef, restart: Restart | None
    ) -> workflow.ChildWorkflowHandle[Installation, Outcome]:
        validation = self._releases.get((home.chf, Gate.VALIDATION))
        job = InstallationJob(
            home=home,
            group=self._job.group,
            commissioned_by_dcc=self._job.commissioned_by_dcc,
            policy=self._job.policy,
            validation=validation,
            restart=restart,
            file_set_run=self._run_name,
            is_brief=True,
        )
        attributes = {
            attribute.GROUP: job.group,
            attribute.SUPPLIER: home.suppliers,
            attribute.STAGE: self._stages[home.chf],
            attribute.HEADER: str(validation.header or "") if validation else "",
        }
        return await workflow.start_child_workflow(
            Installation.run,
            job,
            id=home.workflow_id,
            parent_close_policy=OUTLIVES_ITS_PARENT,
            static_summary=f"Group {job.group}, hub {home.chf}",
            search_attributes=attributes_for_child(attributes),
        )

    def _note_end(self, outcome: Outcome) -> None:
        self._results[outcome.result] += 1
        self._on_end(outcome)
        self.move(outcome.chf, Stage.ENDED)

    async def _account_for(self, home: HomeRef, error: FailureError) -> None:
        """Record an outcome, and raise an Incident, for a home whose Installation gave none. Every key is kept."""
        is_early = self._stages[home.chf] in (Stage.CHECKING, Stage.VALIDATING)
        may_have_moved = self._children[home.chf].has_begun and not is_early
        cut_over = home.cut_over or may_have_moved or self._run_name is not None
        outcome = Outcome(
            chf=home.chf,
            result=Result.STRANDED if cut_over else Result.NOT_STARTED,
            reason_code=reason_code("MA999", self._job.group),
            cut_over=cut_over,
            past_no_return=home.past_no_return,
            note=f"Its Installation gave no outcome ({error.cause or error}). Run `smets1 recover`.",
        )
        await self._owner.raise_incident(
            Incident(
                key=f"{home.chf} lost by {self._job.workflow_id}",
                step="5.27",
                assigned_to=Party.CONTROL_CENTRE,
                summary=f"{home.chf}: {outcome.note}",
                chf=home.chf,
            )
        )
        recording = Recording(home=home, outcome=outcome)
        with suppress(ApplicationError):  # Then the file set stays unfinished, and is resumed later.
            await self._owner.call(
                Party.REQUESTING_PARTY, OutcomeActivities.record_outcome, recording, f"Record: {outcome.result}"
            )
        self._note_end(outcome)
