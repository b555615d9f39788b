"""Another Requesting Party, which makes its own file sets and has its own homes cut over. It signs as the SMSO."""

import asyncio
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from temporalio.client import Client, WorkflowExecutionStatus, WorkflowHandle, WorkflowUpdateFailedError

from activities.common.starting import start_workflow
from activities.requesting_party.checks.sites import Draft, draft
from devices.emulator.state import EmulatedHome
from domain.errors import InputError
from domain.groups import GROUPS, GroupId
from domain.parties import MESSAGE_SIGNERS, SMSO, FileType, Party
from sandbox.scenario import Case, Scenario
from sandbox.world.bootstrap import outside_keys
from sandbox.world.world import World
from schemas import workflow_types
from schemas.migration_files.files import AnyFile, CommonFile, EncryptedFile, GroupFile, ValidationFile
from schemas.payloads.workflows import FilesJob
from schemas.rpc.calls import DeviceIds, Hub
from security.authentication import authenticate_file
from security.channel import Caller
from security.signatures import sign
from storage.state_folder import write_whole
from storage.tables.requesting_party import Consent

_LOOK_EVERY = 0.1


@dataclass(frozen=True)
class Batch:
    """The homes of one MCF."""

    counter: int
    group: GroupId
    drafts: Sequence[Draft]

    @property
    def hubs(self) -> tuple[str, ...]:
        return tuple(each.site.chf.id for each in self.drafts)


class EmulatedRequestingParty:
    """An outside Requesting Party, which makes each file once and cuts over only the homes that the MVF passes.

    It makes none of the checks that come before an MCF.
    """

    def __init__(self, world: World, now: datetime) -> None:
        self._world, self._now = world, now
        self._signer = outside_keys(world.home, SMSO).signer(MESSAGE_SIGNERS[Party.REQUESTING_PARTY])
        self._smso = world.smso(Caller(self._signer, world.home.locate))

    def batches(self, homes: list[tuple[EmulatedHome, Case]], first_counter: int = 1) -> list[Batch]:
        """Register the homes, and sort them into one batch for each MCF that they need.

        A home is in none if a supplier has not authorised it, or an MCF cannot describe it.
        """
        rows = self._world.enrol(homes, self._now.date(), self._now)
        records = self._smso.describe_homes(DeviceIds(ids=tuple(home.chf for home, _ in homes)), self._now).homes
        alike, lists = defaultdict(list), self._world.reference.lists()
        for (home, case), record in zip(homes, records, strict=True):
            if record.flaw or (case.status == "split" and case.faults.second_supplier_silent):
                continue
            by_dcc = case.commissioned_by == "dcc"
            consents = [Consent(supplier=None, commissioned_by_dcc=by_dcc, row=row) for _, row in rows[home.chf]]
            drafted = draft(record, consents, lists)
            alike[case.group, drafted.kind].append(drafted)
        numbered = enumerate(alike.items(), start=first_counter)
        return [Batch(counter, group, drafts) for counter, ((group, _), drafts) in numbered]

    def write_common_file(self, batch: Batch, folder: Path) -> Path:
        sites, by_dcc = tuple(each.site for each in batch.drafts), batch.drafts[0].commissioned_by_dcc
        return self._write(CommonFile(**self._header(batch), commissioned_by_dcc=by_dcc, installations=sites), folder)

    def write_group_files(self, batch: Batch, hubs: Sequence[str], folder: Path) -> list[Path]:
        """Write the MGF, if the group has one, and the MEF for these hubs. Return their paths."""
        asked = DeviceIds(ids=tuple(hubs))
        header: dict[str, Any] = self._header(batch) | {"counter": batch.counter}
        files: list[AnyFile] = [
            GroupFile(**header, installations=self._smso.group_entries(asked, self._now).entries),
            EncryptedFile(**header, installations=self._smso.encrypted_entries(asked, self._now).entries),
        ]
        return [self._write(each, folder) for each in files if each.file_type in GROUPS[batch.group].s1sp_file_set]

    async def submit(self, batch: Batch, client: Client) -> str:
        """Hand in the MCF, cut over the homes that the MVF passes, and hand in the rest. Return the workflow's ID."""
        folder = self._world.home.path / "sandbox" / "outside" / str(batch.counter)
        job = FilesJob(files=(self._as_given(self.write_common_file(batch, folder)),))
        workflow_id = f"outside-file-set-{batch.group}-{batch.counter}"
        handle = await start_workflow(client, workflow_types.FILE_SET, job, workflow_id)
        passed = await self._wait_for_validation(batch, handle)
        cut_over = [chf for chf in batch.hubs if chf in passed and self._cut_over(chf, batch.group)]
        for path in self.write_group_files(batch, cut_over, folder) if cut_over else ():
            with suppress(WorkflowUpdateFailedError):  # Its Incident says why, and the set will expire.
                await handle.execute_update("hand_in", self._as_given(path))
        return handle.id

    async def _wait_for_validation(self, batch: Batch, handle: WorkflowHandle[Any, Any]) -> set[str]:
        """Wait for the MVF, and return the hubs that pass. None do if the workflow ends with no MVF for us."""
        folder = self._world.home.requesting_party_folder(self._signer.entity)
        while (await handle.describe()).status is WorkflowExecutionStatus.RUNNING:
            for path in folder.glob(f"{FileType.MVF}_*_{batch.counter}_*.xml"):
                file = authenticate_file(path.read_bytes(), self._world.reference.lists().repository, self._now)
                assert isinstance(file, ValidationFile)
                return file.passed
            await asyncio.sleep(_LOOK_EVERY)
        return set()

    def _cut_over(self, chf: str, group: GroupId) -> bool:
        attempts = range(GROUPS[group].cutover.attempts)
        return any(self._smso.cut_over(Hub(chf=chf), self._now).failed is None for _ in attempts)

    def _header(self, batch: Batch) -> dict[str, Any]:
        return {"requesting_party": self._signer.entity, "mcf_counter": batch.counter, "group": batch.group}

    def _write(self, file: AnyFile, folder: Path) -> Path:
        write_whole(path := folder / f"{file.file_type}.xml", sign(file.to_element(), self._signer))
        return path

    def _as_given(self, path: Path) -> str:
        return str(path.relative_to(self._world.home.path))


def make_file_set(world: World, scenario: Scenario, folder: Path, now: datetime) -> list[Path]:
    """Add the scenario's homes. Return their MCF, their MGF if the group has one, and their MEF."""
    if len({(case.group, case.commissioned_by) for case in scenario.installation}) > 1:
        raise InputError("A file set's homes have one group, and are commissioned by one party. Change the scenario.")
    outsider, counter = EmulatedRequestingParty(world, now), len(world.estate) + 1
    batches = outsider.batches(world.add_homes(scenario, now), counter)
    if not batches:
        raise InputError("None of the scenario's homes can go in an MCF. Take away their faults.")
    drafts = [each for batch in batches for each in batch.drafts]
    drafts.sort(key=lambda each: not each.commissioned_by_dcc)
    whole = Batch(counter, batches[0].group, drafts)
    return [outsider.write_common_file(whole, folder), *outsider.write_group_files(whole, whole.hubs, folder)]
