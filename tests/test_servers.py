"""Starting the embedded Temporal, and skipping its time."""

import asyncio
import socket
import sys
from datetime import timedelta

import pytest
from temporalio.service import RPCError, RPCStatusCode

from domain.errors import InputError
from sandbox.processes import servers
from storage.state_folder import StateFolder


@pytest.mark.skipif(sys.platform != "linux", reason="Other systems give out ports in turn.")
def test_a_chosen_port_is_given_to_nobody_else_but_can_be_asked_for():
    ours = {servers.free_port() for _ in range(50)}
    theirs = set()
    for _ in range(10_000):
        with socket.create_server(("127.0.0.1", 0)) as other:
            theirs.add(other.getsockname()[1])
    assert len(ours) == 50
    assert not ours & theirs
    assert {servers.free_port(each) for each in ours} == ours


async def test_a_server_that_cannot_start_gives_its_reason(tmp_path):
    (tmp_path / "temporal").mkdir()
    (tmp_path / "temporal/temporal.db").write_text("Something else. " * 100)
    with pytest.raises(InputError, match=r"(?s)did not start.*server\.log.*not a database"):
        async with servers.start(servers.ServerKind.DEV, StateFolder(tmp_path)):
            pass


async def test_time_skips_once_and_all_the_way_if_the_test_server_breaks_the_call_off(tmp_path, monkeypatch):
    async def break_off(request, timeout):
        skips.append(asyncio.create_task(skip(request)))
        raise RPCError("h2 protocol error: http2 error", RPCStatusCode.INTERNAL, b"")

    async with servers.start(servers.ServerKind.TEST, StateFolder(tmp_path)) as server:
        skips, skip = [], server.client.test_service.unlock_time_skipping_with_sleep
        monkeypatch.setattr(server.client.test_service, "unlock_time_skipping_with_sleep", break_off)
        moment = await server.now() + timedelta(days=3)
        await server.skip_to(moment, within=timedelta(seconds=30))
        assert (await server.now() - moment) // timedelta(minutes=1) == 0
        assert len(await asyncio.gather(*skips)) == 1
