"""A FileSet's Installations: starting them, knowing where each has got to, and giving them their word."""

import asyncio
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import timedelta

from temporalio import workflow
from temporalio.exceptions import ChildWorkflowError, FailureError, WorkflowAlreadyStartedError

from activities.requesting_party.station import RequestingParty
from domain import search_attributes as by
from domain.incidents import Incident
from domain.outcomes import Outcome, Result
from domain.parties import Party
from domain.reason_codes import reason_code
from schemas.jobs import Candidate, FileSetJob, InstallationJob, Stage, Tally, Word
from schemas.tasks import Recording
from workflows.installation import Installation
from workflows.labels import for_child
from workflows.process import Process

_TRIES_TO_START = 12


class Homes:
    def __init__(self, process: Process, job: FileSetJob, on_end: Callable[[Outcome], None]) -> None:
        self._process, self._job, self._on_end = process, job, on_end
        self._stages = {home.chf: Stage.VALIDATING for home in job.homes}
        self._counts = Counter(self._stages.values())
        self._running: dict[str, workflow.ChildWorkflowHandle[Installation, Outcome]] = {}
        self._results: Counter[Result] = Counter()
        self._followers: list[asyncio.Task[None]] = []

    @property
    def started(self) -> bool:
        return bool(self._followers)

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

    def start(self, stage: Stage, validation: Mapping[str, Word]) -> None:
        for home in self._job.homes:
            self.move(home.chf, stage)
            self._followers.append(asyncio.create_task(self._follow(home, validation.get(home.chf))))

    async def tell(self, words: Mapping[str, Word], stage: Stage) -> None:
        async def tell_one(chf: str, word: Word) -> None:
            if child := self._running.get(chf):
                with suppress(FailureError):  # It has just ended.
                    await child.signal(Installation.proceed, word)

        for chf in words:
            self.move(chf, stage)
        await asyncio.gather(*(tell_one(chf, word) for chf, word in words.items()))

    def cancel(self) -> None:
        for child in self._running.values():
            child.cancel()

    async def _follow(self, home: Candidate, validation: Word | None) -> None:
        job = self._job
        order = InstallationJob(
            home=home,
            group=job.group,
            commissioned_by_dcc=job.commissioned_by_dcc,
            policy=job.policy,
            validation=validation,
        )
        try:
            self._running[home.chf] = child = await self._start(order, self._stages[home.chf])
            if self._process.cancelled:
                child.cancel()
            outcome = await child
        except (ChildWorkflowError, WorkflowAlreadyStartedError) as error:
            outcome = await self._account_for(home, error)
        self._running.pop(home.chf, None)
        self._results[outcome.result] += 1
        self._on_end(outcome)
        self.move(home.chf, Stage.ENDED)

    @staticmethod
    async def _start(job: InstallationJob, stage: Stage) -> workflow.ChildWorkflowHandle[Installation, Outcome]:
        tries, header = 0, job.validation and job.validation.header
        labels = {
            by.GROUP: job.group,
            by.SUPPLIER: job.home.suppliers,
            by.STAGE: stage,
            by.HEADER: str(header or ""),
        }
        while True:
            try:
                return await workflow.start_child_workflow(
                    Installation.run,
                    job,
                    id=job.home.workflow_id,
                    parent_close_policy=workflow.ParentClosePolicy.REQUEST_CANCEL,
                    static_summary=f"Group {job.group}, hub {job.home.chf}",
                    search_attributes=for_child(labels),
                )
            except WorkflowAlreadyStartedError:
                # A home is free for a new file set once its outcome is recorded, a moment before its last run closes.
                if (tries := tries + 1) == _TRIES_TO_START:
                    raise
                await workflow.sleep(timedelta(seconds=5 * tries), summary=f"The last run of {job.home.chf} closes")

    async def _account_for(self, home: Candidate, error: FailureError) -> Outcome:
        """Somebody has terminated an Installation, which leaves it no chance to compensate."""
        untouched = home.chf not in self._running or self._stages[home.chf] in (Stage.CHECKING, Stage.VALIDATING)
        cut_over = home.cut_over or not untouched
        outcome = Outcome(
            chf=home.chf,
            result=Result.STRANDED if cut_over else Result.NOT_STARTED,
            reason_code=reason_code("MA999", self._job.group),
            cut_over=cut_over,
            past_no_return=home.past_no_return,
            note=f"Its Installation gave no outcome ({error.cause or error}). Authorise the home again.",
        )
        await self._process.raise_incident(
            Incident(
                key=f"{home.chf} lost by {self._job.workflow_id}",
                step="5.27",
                assigned_to=Party.CONTROL_CENTRE,
                summary=f"{home.chf}: {outcome.note}",
                chf=home.chf,
            )
        )
        recording = Recording(home=home, outcome=outcome)
        await self._process.call(
            Party.REQUESTING_PARTY, RequestingParty.record_outcome, recording, f"Record: {outcome.result}"
        )
        return outcome
