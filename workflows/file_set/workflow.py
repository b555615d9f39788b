"""The FileSet workflow. `own.py` has its steps if we make the files, and `external.py` if another party does."""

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
        """Run the file set. Our own workflows give a FileSetJob, and an operator gives a FilesJob."""
        return await self.run_shielded(self._set.run())

    def counts(self) -> dict[str, int]:
        found = self._set.parts.outcomes if isinstance(self._set, ExternalFileSet) else self._set.homes.counts
        return {str(name): count for name, count in found.items() if count}

    @workflow.signal(name="home_moved")
    def home_moved(self, progress: StageReport) -> None:
        """Note that one of the homes has reached a stage. Only its Installations send this."""
        if isinstance(self._set, OwnFileSet):
            self._set.note(progress)

    @workflow.signal(name="file_set_idle")
    def file_set_idle(self, number: int) -> None:
        """Free the slot of one part of an external file set, which is only waiting. Only the parts send this."""
        if isinstance(self._set, ExternalFileSet):
            self._set.parts.note_idle(number)

    @workflow.update(name="hand_in")
    async def hand_in(self, file: Any) -> str:
        """Take an MGF or an MEF that was made elsewhere, by its path, and say whether the file set is now complete."""
        assert isinstance(self._set, ExternalFileSet)
        return await self._set.hand_in(file)

    @hand_in.validator
    def _takes_files(self, file: Any) -> None:
        if not (isinstance(self._set, ExternalFileSet) and self._set.takes_files):
            raise ApplicationError("It takes no files: it makes its own, or has them all, or has waited too long.")
