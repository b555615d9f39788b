"""An SMSO that is not the emulator's, served by `smets1 smso serve`."""

import json
from contextlib import closing
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest

import worker
from cli.smso import _made_by
from devices.smso import OPERATIONS, SmsoService
from domain.errors import InputError
from domain.parties import WAN
from domain.working_days import monday_of, start_of
from sandbox.processes import runtime, servers
from sandbox.rehearsal import RunningWorld
from sandbox.world.world import World
from schemas.rpc import calls
from storage.state_folder import StateFolder
from tests.commands import smets1, started
from tests.ledger_smso import EXPORT
from tests.support import ROOT, Run, case, program, scenario


def test_the_interface_has_each_operation_with_its_types_and_its_contract_and_the_page_lists_them():
    page = (ROOT / "docs/smso.md").read_text()
    assert SmsoService.__abstractmethods__ == {each.name.replace("-", "_") for each in OPERATIONS}
    for each in OPERATIONS:
        method = getattr(SmsoService, each.name.replace("-", "_"))
        assert list(method.__annotations__.values()) == [each.question, datetime, each.answer]
        assert method.__doc__
        assert f"| `{method.__name__}` |" in page


def export(world, now):
    smso, ledger = world.smso(None), {}
    for home in list(world.estate):
        asked = calls.DeviceIds(ids=(home.chf,))
        parts = {
            "record": smso.describe_homes(asked, now).homes[0],
            "hub": smso.group_entries(asked, now).entries[0],
            "keys": smso.encrypted_entries(asked, now).entries[0],
            "access": smso.hub_access(calls.Hub(chf=home.chf), now),
        }
        ledger[home.chf] = {"mpan": home.account.mpan} | {n: each.model_dump(mode="json") for n, each in parts.items()}
    (world.home.path / EXPORT).write_text(json.dumps(ledger))


async def test_a_second_implementation_has_one_home_migrated_and_takes_another_back(tmp_path):
    (tmp_path / "settings.toml").write_text(f'endpoints.smso = "127.0.0.1:{servers.free_port()}"')
    home, now = StateFolder(tmp_path), datetime.now(UTC)
    day, plot = (
        monday_of(now.date()) + timedelta(days=35),
        scenario(case("AA"), case("AA", faults={"wrong_serial": "CHF"})),
    )
    with closing(World.create(home, now)) as world:
        paperwork = world.populate(plot, day, now)
        export(world, start_of(day))
        with started(
            [program("smets1"), "smso", "serve", "tests.ledger_smso:make", "--home", tmp_path], "Answering", cwd=ROOT
        ):
            async with (
                servers.start(servers.ServerKind.TEST, home) as server,
                runtime.emulating(world, [WAN]),
                worker.running(home, server.client, clock=server.now),
            ):
                stage = RunningWorld(world, server, day, paperwork)
                report = await Run(stage, *await stage.book()).finish()
    ends = [(each.outcome, each.controlled_by, each.cutover_attempts) for each in report.installations]
    assert ends == [("commissioned", "dcc", 0), ("rolled-back", "smso", 0)]  # Only the emulator counts attempts.


@pytest.mark.parametrize(
    ("factory", "words"),
    [
        ("tests.ledger_smso:absent", "cannot be imported"),
        ("tests.ledger_smso", "makes no SMSO"),
        ("builtins:repr", "returned str"),
    ],
)
def test_a_factory_that_gives_no_smso_is_refused_in_words(factory, words):
    with pytest.raises(InputError, match=words):
        _made_by(factory, SimpleNamespace())


def test_it_is_not_served_where_no_worker_would_call_it(world):
    said = smets1("smso", "serve", "tests.ledger_smso:make", "--smso", "CGI", "--home", world.home.path, code=2)
    assert "endpoints.smso_cgi" in said.stderr
