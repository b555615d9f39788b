"""A file set that was made elsewhere. It may be of any size, so its homes are run in parts, each a FileSet."""

from collections.abc import Mapping

from temporalio import workflow
from temporalio.exceptions import ApplicationError

from activities.requesting_party.file_sets.external import ExternalFileSetActivities
from activities.s1sp.activities import S1sp
from domain import search_attributes as attribute
from domain.durations import spell
from domain.groups import DCO_FILE_SET, GROUPS, GroupId
from domain.outcomes import CANCELLED, Failure
from domain.parties import FileType, Party
from schemas.payloads.activities import HandedIn, HandIn, InboxStatus, PartOrder
from schemas.payloads.workflows import FilesJob, Outside, Restart, Tally
from workflows.common.file_set_children import FileSetChildren
from workflows.common.restartable import RestartableWorkflow
from workflows.common.search_attributes import set_search_attributes
from workflows.file_set.delivery import FileDelivery, refusal_of

RP, S1SP, DCO, CP = Party.REQUESTING_PARTY, Party.S1SP, Party.DCO, Party.COMMISSIONING_PARTY

_ANSWERED = "another-requesting-party-is-answered"


def _is_complete(group: GroupId, inboxes: Mapping[Party, InboxStatus]) -> bool:
    return GROUPS[group].s1sp_file_set <= inboxes[S1SP].held.keys() and inboxes[DCO].held.keys() >= DCO_FILE_SET


class ExternalFileSet:
    """Passes the files on as they are handed in, and then runs the homes."""

    def __init__(self, owner: RestartableWorkflow, job: FilesJob) -> None:
        self._owner, self._job = owner, job
        self._mcf: HandedIn | None = None
        self._delivery: FileDelivery | None = None
        self.parts = FileSetChildren(owner)
        self.takes_files, self._is_complete = True, False

    async def run(self) -> Tally:
        owner, files = self._owner, self._job.files
        order = HandIn(file=files[0], files=files, after_reset=owner.restart is Restart.RESET)
        self._mcf = mcf = await owner.call(RP, ExternalFileSetActivities.hand_in_file, order, "Take the MCF")
        set_search_attributes({attribute.GROUP: mcf.group, attribute.HEADER: str(mcf.header)})
        if mcf.taken_up:
            await self.parts.resume()
        if not mcf.ended:
            await self._migrate(mcf)
        return Tally(outcomes=self.parts.outcomes, passed_over=mcf.homes - self.parts.outcomes.total())

    async def _migrate(self, mcf: HandedIn) -> None:
        """Wait for the file set to be complete, or to fail, and then run its homes in parts."""
        owner = self._owner
        delivery = FileDelivery(owner, mcf.header, mcf.policy.s1sp_for(mcf.group))
        failure = await self._complete(delivery, mcf)
        self.takes_files, policy = False, mcf.policy
        if not (failure or mcf.taken_up) and workflow.patched(_ANSWERED):
            await self._report_unviable_homes(delivery, mcf)
        for first in range(0, mcf.homes, policy.file_set_size):
            await workflow.wait_condition(lambda: self.parts.busy < policy.busy_file_sets or owner.cancelled)
            outside = Outside(header=mcf.header, failure=CANCELLED if owner.cancelled else failure)
            order = PartOrder(header=mcf.header, first=first, policy=policy, outside=outside)
            summary = f"Cut a part, from home {first + 1}"
            if part := await owner.call(RP, ExternalFileSetActivities.cut_part, order, summary):
                await self.parts.start(part)
        await workflow.wait_condition(lambda: not self.parts.running or owner.cancelled)
        self.parts.cancel()
        await workflow.wait_condition(lambda: not self.parts.running)
        await delivery.discard_everywhere(commissioned_by_dcc=mcf.commissioned_by_dcc)

    async def _report_unviable_homes(self, delivery: FileDelivery, mcf: HandedIn) -> None:
        summary = "Report the homes that the MCF lacks or the MVF fails (5.25.1)"
        if await self._owner.call(delivery.name_of(S1SP), S1sp.report_unviable_homes, mcf.header, summary):
            await delivery.collect([RP, CP] if mcf.commissioned_by_dcc else [RP], "authenticate the SCF")

    async def hand_in(self, file: str) -> str:
        """Pass a file on, and say whether the file set is now complete. Raise ApplicationError if a party
        refuses it.
        """
        await workflow.wait_condition(lambda: self._delivery is not None or not self.takes_files)
        if not (self._delivery and self._mcf and self.takes_files):
            raise ApplicationError("It takes no more files.")
        order = HandIn(file=file, header=self._mcf.header)
        taken = await self._owner.call(RP, ExternalFileSetActivities.hand_in_file, order, "Take a file")
        inboxes = await self._delivery.collect([S1SP, DCO], f"authenticate {taken.name}")
        self._is_complete = _is_complete(taken.group, inboxes)
        if refusal := refusal_of(taken.name, inboxes):
            raise ApplicationError(f"The {refusal.by.label} refused it at step {refusal.step}: {refusal.detail}.")
        if self._is_complete:
            return "The file set is complete."
        return "It is taken, and the file set is not yet complete."

    async def _complete(self, delivery: FileDelivery, mcf: HandedIn) -> Failure | None:
        """Have the MCF validated, and wait 24 hours for the other files. Return the failure, if the set has one.

        Its maker may have cut homes over already, so even a failed set must go on to its homes, to roll them back.
        """
        inboxes = await delivery.collect([Party.VALIDATOR], "validate the MCF (Tables 5.9, 5.10)")
        inboxes |= await delivery.collect([RP, S1SP, DCO], "authenticate the MCF and MVF")
        if not all({FileType.MCF, FileType.MVF} <= inboxes[each].held.keys() for each in (RP, S1SP, DCO)):
            return await self._failure_to_validate(delivery, mcf, inboxes)
        if workflow.patched(_ANSWERED) and not await self._pass_on_validation_file(mcf):
            return None  # No other file is needed, to tell each home why it has failed.
        self._delivery, window = delivery, mcf.policy.file_set_window
        if mcf.taken_up and _is_complete(mcf.group, inboxes):
            return None
        for file in self._job.files[1:]:
            try:
                await self.hand_in(file)
            except ApplicationError as error:
                await self._owner.raise_incident(delivery.missing(FileType.MEF, "5.24", f"{error.message} A good file"))
        deadline = min(inboxes[each].held[FileType.MVF] for each in (S1SP, DCO)) + window
        summary = f"{spell(window)} to be handed the rest of the file set"
        await self._owner.wait_until(deadline, summary, lambda: self._is_complete or self._owner.cancelled)
        if self._is_complete:
            return None
        if not self._owner.cancelled and workflow.patched(_ANSWERED):
            expiry = delivery.missing(FileType.MEF, "5.24", f"The rest of the file set {delivery.header}")
            await self._owner.raise_incident(expiry.model_copy(update={"category": 4}))
        return Failure.at("5.24", f"the file set was not complete within {spell(window)}", "MA115")

    async def _pass_on_validation_file(self, mcf: HandedIn) -> int:
        summary = "Pass the MVF on to the file set's maker"
        return await self._owner.call(RP, ExternalFileSetActivities.pass_on_validation_file, mcf.header, summary)

    async def _failure_to_validate(
        self, delivery: FileDelivery, mcf: HandedIn, inboxes: Mapping[Party, InboxStatus]
    ) -> Failure:
        """Return why there is no MVF, and raise an Incident if a file was lost. A refusal has its Incident already."""
        if refusal := refusal_of(mcf.name, inboxes):
            return Failure.at(refusal.step, refusal.detail, "MA116")
        if not any(inbox.refusals for inbox in inboxes.values()) and workflow.patched(_ANSWERED):
            lost = FileType.MVF if inboxes[Party.VALIDATOR].accepted else FileType.MCF
            await self._owner.raise_incident(delivery.missing(lost, "5.12(a)", f"The {lost} of {delivery.header}"))
        return Failure.at("5.12(a)", "no MVF came", "MA116")
