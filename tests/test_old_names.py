"""Every import of each release still works, and gives the same object as today's name for it."""

import ast
import gzip
import inspect
import json
import os
import subprocess
import sys
from importlib import import_module
from pkgutil import resolve_name
from unittest import mock

import pytest

from old_names.table import OLD_NAMES
from tests.record_names import FOLDER
from tests.support import ROOT, shared, source_files

RELEASES = ("bf97944", "3761edb")


def stored(release, what):
    return gzip.decompress((FOLDER / f"{release}.{what}.json.gz").read_bytes())


def in_new_process(*arguments, cwd):
    env = os.environ | {"PYTHONPATH": str(ROOT)}
    return subprocess.run([sys.executable, *arguments], cwd=cwd, env=env, capture_output=True, text=True, check=False)


@pytest.mark.parametrize("release", RELEASES)
def test_each_released_function_class_and_constant_can_be_imported(release):
    lost = []
    for module, names in json.loads(stored(release, "names")).items():
        imported = import_module(module)
        # A new module inside a package could hide a name that the package had when it was a module itself.
        lost += [f"{module}:{name}" for name in names if inspect.ismodule(getattr(imported, name, imported))]
    assert lost == []


@pytest.mark.parametrize("release", RELEASES)
def test_no_released_method_or_parameter_is_lost(release, tmp_path):
    (tmp_path / "names.json").write_bytes(stored(release, "signatures"))
    checked = in_new_process(shared("tools/public-names"), "check", "names.json", cwd=tmp_path)
    assert (checked.returncode, checked.stdout, checked.stderr) == (0, "", "")


def test_an_old_name_is_the_same_object_as_the_new_one():
    for old, new in OLD_NAMES.items():
        if ":" in old:
            assert resolve_name(old) is resolve_name(new), old
            continue
        for name, value in vars(import_module(new)).items():
            if getattr(value, "__module__", None) == new and f"{old}:{name}" not in OLD_NAMES:
                assert getattr(import_module(old), name) is value, f"{old}:{name}"


@pytest.mark.parametrize(
    "program",
    [
        "from storage.home import Home; print(Home.__name__ == 'StateFolder')",
        "import activities.doctor.keys; print(activities.doctor.keys.Party.DCO == 'dco')",
        "from activities import station; print(station.stage.__name__ == 'party_activity')",
        "from sandbox.audit import audit; print(callable(audit))",
        "from workflows.installation import Installation; print(Installation.__name__ == 'Installation')",
        "from schemas.tasks import *; print(Done is StepResult)",
        "from schemas.jobs import DayJob, Word; print(Word.__name__ == 'GateRelease')",
        "from schemas.jobs import *; print(bool(DayJob and Restart and Candidate))",
        "from storage.tables.s1sp import *; print(TopUp is TopUpRecord)",
        "from worker import STATIONS; print(len(STATIONS) == 8)",
        "import sys, storage; print('storage.state_folder' not in sys.modules)",
    ],
)
def test_each_form_of_import_works_as_a_programs_first_line(program, tmp_path):
    ran = in_new_process("-W", "error", "-c", program, cwd=tmp_path)
    assert (ran.stdout, ran.stderr) == ("True\n", "")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("activities.heartbeat.HEARTBEAT_EVERY", "activities.common.heartbeat:HEARTBEAT_EVERY"),
        ("storage.home.Home", "storage.state_folder:StateFolder"),
        ("schemas.duis.OFFERED", "schemas.duis.requests:OFFERED"),
    ],
)
def test_patching_an_old_name_patches_the_new_one_and_is_undone(old, new):
    before = resolve_name(new)
    with mock.patch(old) as patched:
        assert resolve_name(new) is patched
    assert resolve_name(new) is before


def test_a_name_that_never_existed_is_still_an_import_error():
    with pytest.raises(ImportError):
        exec("from activities.station import Platform")
    with pytest.raises(ModuleNotFoundError):
        import_module("activities.doctor.nurse")


def test_our_own_code_imports_only_by_the_new_names():
    old_imports = []
    for path in source_files():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                old_imports += [(path.name, each.name) for each in node.names if is_old(node.module, each.name)]
    assert old_imports == []


def is_old(module, name):
    if f"{module}:{name}" in OLD_NAMES:
        return True
    return module in OLD_NAMES and not (ROOT / module.replace(".", "/") / name).with_suffix(".py").exists()
