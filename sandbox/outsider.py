"""Another Requesting Party, which makes a file set of its own for new homes."""

from datetime import datetime
from pathlib import Path
from typing import Any

from activities.requesting_party.sites import draft
from devices.emulator.smso import Smso
from domain.errors import InputError
from domain.groups import GROUPS
from domain.parties import MESSAGE_SIGNERS, SMSO, FileType, Party
from sandbox import suppliers
from sandbox.founding import outside_keys
from sandbox.scenario import Scenario
from sandbox.world import World
from schemas.calls import DeviceIds
from schemas.files import AnyFile, CommonFile, EncryptedFile, GroupFile
from security.channel import Caller
from security.signatures import sign
from storage.home import write_whole
from storage.tables.requesting_party import Consent


def make_file_set(world: World, scenario: Scenario, folder: Path, now: datetime) -> list[Path]:
    """It signs as the SMSO. Return the MCF, the MGF if the group has one, and the MEF."""
    if len({(case.group, case.commissioned_by) for case in scenario.installation}) > 1:
        raise InputError("A file set's homes have one group, and are commissioned by one party. Change the scenario.")
    counter, first = len(world.estate) + 1, scenario.installation[0]
    homes = world.add_homes(scenario, now)
    world.register(homes, now.date(), now)
    signer, lists = (
        outside_keys(world.home, SMSO).signer(MESSAGE_SIGNERS[Party.REQUESTING_PARTY]),
        world.reference.lists(),
    )
    smso, ids = (
        Smso(world.estate, world.reference, Caller(signer, world.home.locate)),
        DeviceIds(ids=tuple(home.chf for home, _ in homes)),
    )
    sites = []
    for (home, case), known in zip(homes, smso.describe_homes(ids, now).homes, strict=True):
        rows = suppliers.rows(home, case, now.date(), world.manifest.certificates, {})
        sites.append(
            draft(known, [Consent(supplier=None, commissioned_by_dcc=True, row=row) for _, row in rows], lists).site
        )
    common: dict[str, Any] = {"requesting_party": signer.entity, "mcf_counter": counter, "group": first.group}
    files: list[AnyFile] = [
        CommonFile(**common, commissioned_by_dcc=first.commissioned_by == "dcc", installations=tuple(sites)),
        GroupFile(**common, counter=counter, installations=smso.group_entries(ids, now).entries),
        EncryptedFile(**common, counter=counter, installations=smso.encrypted_entries(ids, now).entries),
    ]
    wanted = [each for each in files if each.file_type in GROUPS[first.group].s1sp_file_set - {FileType.MVF}]
    for each in wanted:
        write_whole(folder / f"{each.file_type}.xml", sign(each.to_element(), signer))
    return [folder / f"{each.file_type}.xml" for each in wanted]
