"""A file set that was made elsewhere. It may be of any size, so its homes are run in parts, each a FileSet."""

from collections.abc import Mapping

from temporalio import workflow
from temporalio.exceptions import ApplicationError

from activities.requesting_party.activities import RequestingParty
from activities.s1sp.activities import S1sp
from domain import search_attributes as by
from domain.durations import spell
from domain.groups import DCO_FILE_SET, GROUPS, GroupId
from domain.outcomes import CANCELLED, Failure
from domain.parties import FileType, Party
from schemas.payloads.activities import HandedIn, HandIn, InboxStatus, PartOrder
from schemas.payloads.workflows import FilesJob, Outside, Restart, Tally
from workflows.common.file_set_children import FileSetChildren
from workflows.common.restartable import RestartableWorkflow
from workflows.common.search_attributes import label
from workflows.file_set.delivery import FileDelivery, refusal_of

RP, S1SP, DCO, CP = Party.REQUESTING_PARTY, Party.S1SP, Party.DCO, Party.COMMISSIONING_PARTY

_ANSWERED = "another-requesting-party-is-answered"


def _is_complete(group: GroupId, mails: Mapping[Party, InboxStatus]) -> bool:
    return GROUPS[group].s1sp_file_set <= mails[S1SP].held.keys() and mails[DCO].held.keys() >= DCO_FILE_SET


class ExternalFileSet:
    """Passes the files on as they are handed in, and then runs the homes."""

    def __init__(self, process: RestartableWorkflow, job: FilesJob) -> None:
        self._process, self._job = process, job
        self._mcf: HandedIn | None = None
        self._post: FileDelivery | None = None
        self.parts = FileSetChildren(process)
        self.takes_files, self._is_complete = True, False

    async def run(self) -> Tally:
        process, files = self._process, self._job.files
        order = HandIn(file=files[0], files=files, after_reset=process.restart is Restart.RESET)
        self._mcf = mcf = await process.call(RP, RequestingParty.hand_in_file, order, "Take the MCF")
        label({by.GROUP: mcf.group, by.HEADER: str(mcf.header)})
        if mcf.taken_up:
            await self.parts.take_up()
        if not mcf.ended:
            await self._migrate(mcf)
        return Tally(outcomes=self.parts.outcomes, passed_over=mcf.homes - self.parts.outcomes.total())

    async def _migrate(self, mcf: HandedIn) -> None:
        process = self._process
        post = FileDelivery(process, mcf.header, mcf.policy.s1sp_for(mcf.group))
        failure = await self._complete(post, mcf)
        self.takes_files, policy = False, mcf.policy
        if not (failure or mcf.taken_up) and workflow.patched(_ANSWERED):
            await self._report_unviable_homes(post, mcf)
        for first in range(0, mcf.homes, policy.file_set_size):
            await workflow.wait_condition(lambda: self.parts.busy < policy.busy_file_sets or process.cancelled)
            outside = Outside(header=mcf.header, failure=CANCELLED if process.cancelled else failure)
            order = PartOrder(header=mcf.header, first=first, policy=policy, outside=outside)
            if part := await process.call(RP, RequestingParty.cut_part, order, f"Cut a part, from home {first + 1}"):
                await self.parts.start(part)
        await workflow.wait_condition(lambda: not self.parts.running or process.cancelled)
        self.parts.cancel()
        await workflow.wait_condition(lambda: not self.parts.running)
        await post.discard_everywhere(commissioned_by_dcc=mcf.commissioned_by_dcc)

    async def _report_unviable_homes(self, post: FileDelivery, mcf: HandedIn) -> None:
        summary = "Report the homes that the MCF lacks or the MVF fails (5.25.1)"
        if await self._process.call(post.name_of(S1SP), S1sp.report_unviable_homes, mcf.header, summary):
            await post.collect([RP, CP] if mcf.commissioned_by_dcc else [RP], "authenticate the SCF")

    async def hand_in(self, file: str) -> str:
        """Raises ApplicationError if a party refuses it."""
        await workflow.wait_condition(lambda: self._post is not None or not self.takes_files)
        if not (self._post and self._mcf and self.takes_files):
            raise ApplicationError("It takes no more files.")
        order = HandIn(file=file, header=self._mcf.header)
        taken = await self._process.call(RP, RequestingParty.hand_in_file, order, "Take a file")
        mails = await self._post.collect([S1SP, DCO], f"authenticate {taken.name}")
        self._is_complete = _is_complete(taken.group, mails)
        if refusal := refusal_of(taken.name, mails):
            raise ApplicationError(f"The {refusal.by.label} refused it at step {refusal.step}: {refusal.detail}.")
        return (
            "The file set is complete." if self._is_complete else "It is taken, and the file set is not yet complete."
        )

    async def _complete(self, post: FileDelivery, mcf: HandedIn) -> Failure | None:
        """Its maker may have cut homes over already, so even a failed set must reach them, to roll them back."""
        mails = await post.collect([Party.VALIDATOR], "validate the MCF (Tables 5.9, 5.10)")
        mails |= await post.collect([RP, S1SP, DCO], "authenticate the MCF and MVF")
        if not all({FileType.MCF, FileType.MVF} <= mails[each].held.keys() for each in (RP, S1SP, DCO)):
            return await self._unvalidated(post, mcf, mails)
        if workflow.patched(_ANSWERED) and not await self._pass_on_validation_file(mcf):
            return None  # No other file is needed, to tell each home why it has failed.
        self._post, window = post, mcf.policy.file_set_window
        if mcf.taken_up and _is_complete(mcf.group, mails):
            return None
        for file in self._job.files[1:]:
            try:
                await self.hand_in(file)
            except ApplicationError as error:
                await self._process.raise_incident(post.missing(FileType.MEF, "5.24", f"{error.message} A good file"))
        deadline, summary = (
            min(mails[each].held[FileType.MVF] for each in (S1SP, DCO)) + window,
            f"{spell(window)} to be handed the rest of the file set",
        )
        await self._process.wait_until(deadline, summary, lambda: self._is_complete or self._process.cancelled)
        if self._is_complete:
            return None
        if not self._process.cancelled and workflow.patched(_ANSWERED):
            expiry = post.missing(FileType.MEF, "5.24", f"The rest of the file set {post.header}")
            await self._process.raise_incident(expiry.model_copy(update={"category": 4}))
        return Failure.at("5.24", f"the file set was not complete within {spell(window)}", "MA115")

    async def _pass_on_validation_file(self, mcf: HandedIn) -> int:
        summary = "Pass the MVF on to the file set's maker"
        return await self._process.call(RP, RequestingParty.pass_on_validation_file, mcf.header, summary)

    async def _unvalidated(self, post: FileDelivery, mcf: HandedIn, mails: Mapping[Party, InboxStatus]) -> Failure:
        """A refusal has its Incident already."""
        if refusal := refusal_of(mcf.name, mails):
            return Failure.at(refusal.step, refusal.detail, "MA116")
        if not any(mail.refusals for mail in mails.values()) and workflow.patched(_ANSWERED):
            lost = FileType.MVF if mails[Party.VALIDATOR].accepted else FileType.MCF
            await self._process.raise_incident(post.missing(lost, "5.12(a)", f"The {lost} of {post.header}"))
        return Failure.at("5.12(a)", "no MVF came", "MA116")
