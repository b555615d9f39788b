"""Starting the embedded Temporal."""

import socket
import sys

import pytest

from domain.errors import InputError
from sandbox import servers
from storage.home import Home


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
        async with servers.start(servers.Kind.DEV, Home(tmp_path)):
            pass
