"""Which Temporal program is started: the setting's, then the PATH's, then the packaged one."""

import os
import sys
from pathlib import Path

import pytest
from temporalio.api.workflowservice.v1 import GetSystemInfoRequest

from domain.errors import InputError
from domain.settings import Settings
from sandbox.processes import servers
from sandbox.processes.binaries import TIME_SKIPPING, WORKFLOWS, ServerRequirement, find_dev_server, find_test_server
from storage.state_folder import StateFolder
from tests.commands import older_temporal
from tests.support import program

ENVIRONMENT = Path(sys.executable).parent


def script(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return path


def users_own(folder, name):
    """The real program, installed in another place."""
    return script(folder / name, f'exec "{program(name)}" "$@"')


@pytest.fixture
def on_the_path(tmp_path, monkeypatch):
    """A folder that comes after our own environment's, as it does when that has been activated."""
    folder = tmp_path / "bin"
    folder.mkdir()
    monkeypatch.setenv("PATH", os.pathsep.join([str(ENVIRONMENT), str(folder)]))
    return folder


def dev_server(chosen=None):
    return find_dev_server(Settings(temporal_binary=chosen), WORKFLOWS).path


def skipping_server(chosen=None):
    return find_test_server(Settings(test_server_binary=chosen))


BOTH = pytest.mark.parametrize(("name", "find"), [("temporal", dev_server), ("temporal-test-server", skipping_server)])


@BOTH
def test_the_setting_comes_before_the_path_and_the_path_before_the_package(name, find, on_the_path, tmp_path):
    assert find() == (ENVIRONMENT / name).resolve()
    installed = users_own(on_the_path, name)
    assert find() == installed
    chosen = users_own(tmp_path / "chosen", name)
    assert find(chosen) == chosen


@BOTH
def test_a_setting_that_names_no_program_is_refused(name, find, tmp_path):
    with pytest.raises(InputError, match=rf"_binary names {tmp_path / name}, which is not a program"):
        find(tmp_path / name)


def test_a_link_to_a_launcher_is_run_by_its_own_name(on_the_path, tmp_path):
    launcher = script(tmp_path / "launcher", f'exec "{ENVIRONMENT}/${{0##*/}}" "$@"')
    (on_the_path / "temporal").symlink_to(launcher)
    assert dev_server() == on_the_path / "temporal"


def test_another_program_of_the_same_name_is_passed_over(on_the_path):
    script(on_the_path / "temporal", "echo Something else 2.0")
    assert dev_server() == (ENVIRONMENT / "temporal").resolve()


def test_an_older_server_is_used_for_what_it_can_do_and_passed_over_for_the_rest(on_the_path, tmp_path, caplog):
    chosen = tmp_path / "older"
    chosen.symlink_to(older_temporal())
    settings = Settings(temporal_binary=chosen)
    assert find_dev_server(settings, WORKFLOWS).path == chosen
    assert caplog.text == ""
    assert find_dev_server(settings, TIME_SKIPPING).path == (ENVIRONMENT / "temporal").resolve()
    assert f"is needed to skip time, and {chosen} has Server 1.31" in caplog.text


def test_when_no_server_will_do_each_is_named_with_its_version(on_the_path):
    installed = users_own(on_the_path, "temporal")
    with pytest.raises(InputError, match=rf"99\.0 or later is needed to fly, and {installed} has Server 1\.\d+, and "):
        find_dev_server(Settings(), ServerRequirement((99, 0), "to fly"))


async def test_an_older_server_runs_a_home_until_a_newer_one_has_written_its_histories(on_the_path, tmp_path):
    (on_the_path / "temporal").symlink_to(older_temporal())

    async def version(skips_time):
        async with servers.start(
            servers.ServerKind.DEV, StateFolder(tmp_path / "home"), skips_time=skips_time
        ) as server:
            system = await server.client.workflow_service.get_system_info(GetSystemInfoRequest())
        return tuple(map(int, system.server_version.split(".")[:2]))

    older = await version(skips_time=False)
    newer = await version(skips_time=True)
    assert older < TIME_SKIPPING.version <= newer
    assert await version(skips_time=False) == newer
