"""Running the commands as a user runs them."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

from sandbox.processes.binaries import DevServer
from sandbox.processes.servers import free_port
from tests.support import ROOT, missing, program


def smets1(*arguments, code=0, **options):
    run = subprocess.run([program("smets1"), *map(str, arguments)], capture_output=True, text=True, **options)
    assert run.returncode == code, run.stderr
    assert "Traceback" not in run.stderr
    return run


def data(*arguments, **options):
    return json.loads(smets1(*arguments, "--json", **options).stdout)


@contextmanager
def started(command, ready, **options):
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True, **options) as process:
        try:
            assert any(ready in line for line in process.stdout)
            yield process
        finally:
            process.send_signal(signal.SIGINT)
            process.wait(60)


@contextmanager
def up(folder, stderr=None, ports=None, **variables):
    """`smets1 up` on free ports, or on these two. `shell` is how to run another command beside it."""
    port, ui_port = ports or (free_port(), free_port())
    duis_port = free_port()
    command = [program("smets1"), "up", "--port", port, "--ui-port", ui_port, "--duis-port", duis_port]
    path = f"{Path(program('smets1')).parent}:{os.environ['PATH']}"
    shell = {"cwd": folder, "env": {**os.environ, "PATH": path, "TEMPORAL_ADDRESS": f"127.0.0.1:{port}"}}
    with started(command, "Ready", cwd=folder, env=os.environ | variables, stderr=stderr) as process:
        yield SimpleNamespace(process=process, port=port, ui_port=ui_port, duis_port=duis_port, shell=shell)


def older_temporal():
    """A temporal CLI whose server is older than the packaged one."""
    named = os.environ.get("OLDER_TEMPORAL")
    if not named:
        missing("OLDER_TEMPORAL to name an older temporal CLI, as docs/development.md describes")
    return Path(named).absolute()


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def own_temporal(folder, command=None):
    """`temporal server start-dev` as a user starts it, but on free ports. `shell` is how to run a command beside it."""
    port, ui_port = free_port(), free_port()
    command = [*(command or [program("temporal"), "server", "start-dev"]), "--port", port, "--ui-port", ui_port]
    variables = os.environ | {"TEMPORAL_ADDRESS": f"127.0.0.1:{port}", "TEMPORAL_VERSION_CHECK_DISABLED": "1"}
    if DevServer(Path(command[0]), (0, 0)).has_option("--ui-disable-news-fetch"):
        command.append("--ui-disable-news-fetch")
    shell = {"cwd": folder, "env": variables}
    with started(command, "Metrics", **shell):
        eventually(lambda: is_listening(ui_port))
        yield SimpleNamespace(address=f"127.0.0.1:{port}", ui_port=ui_port, shell=shell)


def temporal(*arguments, **options):
    return subprocess.check_output([program("temporal"), *map(str, arguments)], text=True, **options)


def wait_for_days(authorisation, **options):
    """Until the days that an `Authorisation` books homes onto have ended."""
    ended = json.loads(temporal("workflow", "result", "--workflow-id", authorisation, "-o", "json", **options))
    for day in ended["result"]["migration_days"]:
        temporal("workflow", "result", "--workflow-id", day, **options)


def worker(*arguments, **options):
    """`python worker.py`, from when it is working."""
    return started([sys.executable, ROOT / "worker.py", *arguments], "Working as", **options)


def eventually(look, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := look()):
        assert time.monotonic() < deadline
        time.sleep(0.3)
    return found
