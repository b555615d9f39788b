"""Running the commands as a user runs them."""

import json
import os
import signal
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

from sandbox.servers import free_port
from tests.support import program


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
def up(folder, stderr=None, **variables):
    """`smets1 up` on free ports. `shell` is how to run another command beside it."""
    port, ui_port, duis_port = free_port(), free_port(), free_port()
    command = [program("smets1"), "up", "--port", port, "--ui-port", ui_port, "--duis-port", duis_port]
    path = f"{Path(program('smets1')).parent}:{os.environ['PATH']}"
    shell = {"cwd": folder, "env": {**os.environ, "PATH": path, "TEMPORAL_ADDRESS": f"127.0.0.1:{port}"}}
    with started(command, "Ready", cwd=folder, env=os.environ | variables, stderr=stderr) as process:
        yield SimpleNamespace(process=process, port=port, ui_port=ui_port, duis_port=duis_port, shell=shell)


def eventually(look, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := look()):
        assert time.monotonic() < deadline
        time.sleep(0.3)
    return found
