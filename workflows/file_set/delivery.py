"""Having parties collect the files of one Migration Header, and raising an Incident for each that they refuse."""

import asyncio
from collections.abc import Iterable, Mapping

from activities.common.file_party import FilePartyActivities
from domain.identifiers import MigrationHeader
from domain.incidents import Incident
from domain.parties import FILE_SIGNERS, FileType, Party
from schemas.migration_files.files import FileName
from schemas.payloads.activities import InboxQuestion, InboxStatus, Refusal
from workflows.common.base import BaseWorkflow


class FileDelivery:
    """Has the parties read their inboxes for one Migration Header, and later discard what they hold of it."""

    def __init__(self, owner: BaseWorkflow, header: MigrationHeader, s1sp: str) -> None:
        self._owner, self.header = owner, header
        self._s1sp = s1sp
        self._reported: set[str] = set()

    def name_of(self, party: Party) -> str:
        """Return the name by which to call a party about this file set, as there may be several S1SPs."""
        return self._s1sp if party is Party.S1SP else party

    async def collect(
        self, parties: Iterable[Party], what: str, reports: tuple[str, ...] = ()
    ) -> dict[Party, InboxStatus]:
        """Have each party read its inbox, and return what it holds. Raise an Incident for each file that is refused.

        Of the SCFs and COFs that a party has accepted, it names only those in `reports`.
        """
        asked, question = list(parties), InboxQuestion(**dict(self.header), reports=reports)
        collect_files = FilePartyActivities.collect_files
        calls = [
            self._owner.call(self.name_of(each), collect_files, question, f"{each.label}: {what}") for each in asked
        ]
        inboxes = await asyncio.gather(*calls)
        for refusal in (refusal for inbox in inboxes for refusal in inbox.refusals):
            incident = self.refused(refusal)
            if incident.key not in self._reported:
                self._reported.add(incident.key)
                is_replay = any(refusal in inbox.refusals and refusal.name in inbox.accepted for inbox in inboxes)
                await self._owner.raise_incident(incident.model_copy(update={"category": 5 if is_replay else 4}))
        return dict(zip(asked, inboxes, strict=True))

    async def discard(self, party: Party, summary: str) -> None:
        await self._owner.call(self.name_of(party), FilePartyActivities.discard_file_set, self.header, summary)

    async def discard_everywhere(self, *, commissioned_by_dcc: bool) -> None:
        holders = [Party.REQUESTING_PARTY, Party.S1SP, Party.DCO, *[Party.COMMISSIONING_PARTY] * commissioned_by_dcc]
        await asyncio.gather(*(self.discard(each, f"{each.label}: discard the finished file set") for each in holders))

    def refused(self, refusal: Refusal) -> Incident:
        """Return the Incident for a refused file, which is for whoever makes such files (MEHRS 2.4, 2.5).

        There is one, however many parties refuse the file.
        """
        name = FileName.parse(refusal.name)
        return Incident(
            key=f"{refusal.name} {refusal.step}",
            step=refusal.step,
            assigned_to=FILE_SIGNERS[name.file_type][0] if name else Party.CONTROL_CENTRE,
            summary=f"The {refusal.by.label} set {refusal.name} aside: {refusal.detail}",
            header=str(self.header) if refusal.file_type else None,
        )

    def missing(self, file_type: FileType, step: str, what: str) -> Incident:
        """Return the Incident for a file that did not arrive."""
        return Incident(
            key=f"{self.header} {what}",
            step=step,
            assigned_to=FILE_SIGNERS[file_type][0],
            summary=f"{what} did not arrive",
            header=str(self.header),
        )


def refusal_of(name: str, mails: Mapping[Party, InboxStatus]) -> Refusal | None:
    """Return a party's refusal of this file, if any. One that has accepted it is only refusing a replay, so is passed
    over.
    """
    refusals = (refusal for inbox in mails.values() if name not in inbox.accepted for refusal in inbox.refusals)
    return next((refusal for refusal in refusals if refusal.name == name), None)
