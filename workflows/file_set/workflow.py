"""One Migration Header. `file_set_run` has its story; `outside_set` that of one whose files were made elsewhere."""

from typing import Any

from temporalio import workflow
from temporalio.exceptions import ApplicationError

from domain.policy import Policy
from schemas.payloads.workflows import FileSetJob, FilesJob, StageReport, Tally
from workflows.common.restartable import RestartableWorkflow
from workflows.file_set.external import ExternalFileSet
from workflows.file_set.own import OwnFileSet


@workflow.defn(name="FileSet")
class FileSet(RestartableWorkflow):
    """Takes one Migration Header's files from party to party, and runs an Installation for each of its homes."""

    @workflow.init
    def __init__(self, job: FileSetJob | FilesJob) -> None:
        self._set: OwnFileSet | ExternalFileSet
        if isinstance(job, FileSetJob):
            super().__init__(job, job.policy)
            self._set = OwnFileSet(self, job)
        else:
            super().__init__(job, Policy())
            self._set = ExternalFileSet(self, job)

    @workflow.run
    async def run(self, job: FileSetJob | FilesJob) -> Tally:
        return await self.run_shielded(self._set.run())

    def counts(self) -> dict[str, int]:
        found = self._set.parts.outcomes if isinstance(self._set, ExternalFileSet) else self._set.homes.counts
        return {str(name): count for name, count in found.items() if count}

    @workflow.signal(name="home_moved")
    def home_moved(self, progress: StageReport) -> None:
        if isinstance(self._set, OwnFileSet):
            self._set.note(progress)

    @workflow.signal(name="file_set_idle")
    def file_set_idle(self, number: int) -> None:
        if isinstance(self._set, ExternalFileSet):
            self._set.parts.note_idle(number)

    @workflow.update(name="hand_in")
    async def hand_in(self, file: Any) -> str:
        """An MGF or an MEF, by its path."""
        assert isinstance(self._set, ExternalFileSet)
        return await self._set.hand_in(file)

    @hand_in.validator
    def _takes_files(self, file: Any) -> None:
        if not (isinstance(self._set, ExternalFileSet) and self._set.takes_files):
            raise ApplicationError("It takes no files: it makes its own, or has them all, or has waited too long.")
