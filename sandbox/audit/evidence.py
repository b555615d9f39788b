"""What a rehearsal leaves for others to check: files, DUIS messages, certificates and histories."""

from collections import Counter
from contextlib import closing
from pathlib import Path

from sqlalchemy import select
from temporalio.client import Client

from activities.dsp.user_outbox import signed
from domain.errors import InputError
from domain.parties import MESSAGE_SIGNERS, Party
from sandbox.world.world import World
from schemas.payloads.workflows import UtrnPeriodJob
from schemas.xml.parsing import parse, serialise
from storage.parties import open_database
from storage.tables.dsp import RequestRecord, UserMessage
from storage.tables.s1sp import UtrnPeriodRecord

_FOLDERS = {"files": "*.xml", "duis": "*.xml", "countersigned": "*.xml", "certificates": "*.pem", "histories": "*.json"}
_MARK = ".smets1-evidence"


def prepare(folder: Path) -> Path:
    """Clear out an earlier rehearsal's evidence, and return where the migration files go."""
    try:
        earlier = [path for name, pattern in _FOLDERS.items() for path in (folder / name).glob(pattern)]
        if earlier and not (folder / _MARK).exists():
            raise InputError(f"{earlier[0].parent} has files that no rehearsal wrote. Give another --evidence.")
        for path in earlier:
            path.unlink()
        for name in _FOLDERS:
            (folder / name).mkdir(parents=True, exist_ok=True)
        (folder / _MARK).touch()
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}. Give another --evidence.") from error
    return folder / "files"


async def gather(folder: Path, world: World, client: Client, roots: list[str]) -> None:
    """Write a rehearsal's certificates, DUIS messages and workflow histories into the folder."""
    for path in (world.home.path / "reference" / "certificates").glob("*.pem"):
        (folder / "certificates" / path.name).write_bytes(path.read_bytes())
    with closing(open_database(world.home, Party.DSP)) as database, database.read() as session:
        for message in session.scalars(select(RequestRecord)):
            _, target, counter = message.request_id.split(":")
            for kind, content in (("request", message.request), ("response", message.response)):
                if content:
                    _write_duis(folder, f"{counter}_{target}_{message.variant}_{kind}.xml", content)
        signer = world.home.keys(Party.DSP).signer(MESSAGE_SIGNERS[Party.DSP])
        for post in session.scalars(select(UserMessage)):
            _write_duis(folder, f"{post.number}_{post.user_id}_alert.xml", signed(post, signer))
    periods = []
    for s1sp in world.home.settings.policy.s1sps:
        with closing(open_database(world.home, s1sp)) as database, database.read() as session:
            rows = session.scalars(select(UtrnPeriodRecord))
            periods += [UtrnPeriodJob(device_id=each.device_id, ends=each.ends) for each in rows]
    await write_histories(folder / "histories", client, [*roots, *(each.workflow_id for each in periods)])


def _write_duis(folder: Path, name: str, content: bytes) -> None:
    """Write a DUIS message. If the S1SP's is inside it, write that alone, and the countersigned whole apart.

    Most tools check only one signature to a file.
    """
    for inner in parse(content).iter("{*}SMETS1SignedResponse", "{*}S1SPAlert"):
        (folder / "countersigned" / name).write_bytes(content)
        content = serialise(inner)
    (folder / "duis" / name).write_bytes(content)


async def write_histories(folder: Path, client: Client, roots: list[str]) -> None:
    """Write the histories of these workflows and of all their descendants.

    The test server cannot list workflows, so this follows each history to its children.
    """
    runs: list[tuple[str, str | None]] = [(each, None) for each in roots]
    seen: Counter[str] = Counter()
    for workflow_id, run_id in runs:
        history = await client.get_workflow_handle(workflow_id, run_id=run_id).fetch_history()
        seen[workflow_id] += 1
        again = f".{seen[workflow_id]}" if seen[workflow_id] > 1 else ""
        (folder / f"{workflow_id}{again}.json").write_text(history.to_json())
        children = (
            event.child_workflow_execution_started_event_attributes.workflow_execution for event in history.events
        )
        runs.extend((child.workflow_id, child.run_id) for child in children if child.workflow_id)
