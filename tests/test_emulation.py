"""The life of the emulator that a sandbox's workers start."""

import asyncio
import os
import signal
from contextlib import AsyncExitStack

import psutil
import pytest

from domain.errors import InputError
from domain.parties import SMSO, WAN
from operations.emulation import emulator_kept, services_to_emulate
from sandbox.world.world import exclusive
from storage.state_folder import StateFolder
from tests.commands import eventually, is_listening, own_temporal, started, worker
from tests.support import program
from worker import connect


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with own_temporal(tmp_path_factory.mktemp("server")) as running:
        yield running


@pytest.fixture
def home(world):
    """With its settings unread."""
    return StateFolder(world.home.path)


def emulators(home):
    """The processes that workers have started for this home."""
    commands = ((each, each.info["cmdline"] or []) for each in psutil.process_iter(["cmdline"]))
    return [each for each, words in commands if "sandbox.processes.emulator" in words and str(home.path) in words]


def answers(home):
    addresses = [home.announced(service) for service in (WAN, SMSO)]
    return all(address and is_listening(int(address.rpartition(":")[2])) for address in addresses)


async def test_workers_share_one_emulator_which_is_replaced_if_it_dies_and_ends_with_the_last(home, server):
    client = await connect(server.address)
    async with AsyncExitStack() as first, AsyncExitStack() as second:
        await asyncio.gather(*(each.enter_async_context(emulator_kept(home, client)) for each in (first, second)))
        [original] = emulators(home)
        assert original.ppid() == os.getpid()
        assert answers(home)

        original.kill()
        await asyncio.to_thread(eventually, lambda: set(emulators(home)) - {original} and answers(home))
        [replacement] = emulators(home)

        await first.aclose()
        await asyncio.sleep(1)
        assert emulators(home) == [replacement]
        assert answers(home)
    with exclusive(home):  # The next command finds the home free.
        assert not home.announced(WAN)


def test_the_emulator_ends_even_when_its_worker_is_killed_outright(home, server):
    with worker("--home", home.path, "--party", "validator", **server.shell) as process:
        assert len(emulators(home)) == 1
        process.kill()
        eventually(lambda: not emulators(home), 30)
    assert not home.announced(WAN)


async def test_a_worker_uses_the_emulator_of_sandbox_serve_and_leaves_it_running(home, server):
    with started([program("smets1"), "sandbox", "serve", "--home", home.path], "Ready") as serving:
        async with emulator_kept(home, await connect(server.address)):
            assert emulators(home) == []
        assert answers(home)
        serving.send_signal(signal.SIGTERM)
        assert serving.wait(30) == 0
    assert home.locate(WAN) == home.locate(SMSO) == []


def test_a_worker_that_is_told_to_start_no_emulator_says_that_none_is_running(home, server):
    variables = server.shell["env"] | {"SMETS1_EMULATOR": "false"}
    with worker("--home", home.path, "--party", "validator", env=variables) as process:
        assert "the setting emulator is false. `smets1 sandbox serve` runs it" in process.stdout.readline()
        assert emulators(home) == []
    assert process.returncode == 0


async def test_an_emulator_that_cannot_start_gives_its_reason(home, server):
    client = await connect(server.address)
    with exclusive(home), pytest.raises(InputError, match=r"did not start.*another smets1 is running here"):
        async with emulator_kept(home, client):
            pass


def test_only_a_sandbox_is_emulated_and_not_a_service_whose_address_is_set(home, tmp_path, monkeypatch):
    assert services_to_emulate(home) == [WAN, SMSO]
    assert services_to_emulate(StateFolder(tmp_path)) == []
    monkeypatch.setenv("SMETS1_ENDPOINTS__WAN", "127.0.0.1:4059")
    assert services_to_emulate(StateFolder(home.path)) == [SMSO]
