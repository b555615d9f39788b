"""A migration lasts up to 60 days, so today's code must replay the histories that earlier code wrote."""

import ast
import gzip
import json

import pytest
from temporalio import workflow
from temporalio.client import WorkflowHistory

from tests.record_histories import FOLDER, STORIES
from tests.record_patches import stored_patches
from tests.support import ROOT
from worker import WORKFLOWS
from workflows.histories import read_history
from workflows.replay import replayer

RECORDED = sorted(FOLDER.glob("*.json.gz"))


@pytest.mark.parametrize("path", RECORDED, ids=lambda path: path.name.removesuffix(".json.gz"))
async def test_a_recorded_history_replays(path):
    result = await replayer().replay_workflow(read_history(path))
    assert result.replay_failure is None


def test_every_workflow_and_every_story_has_a_history():
    assert {path.name.split(".")[1] for path in RECORDED} == {each.__name__ for each in WORKFLOWS}
    assert {path.name.split(".")[0] for path in RECORDED} >= STORIES.keys()


def patches_asked_for(sources):
    """Return the ID in each call of `patched`. It may be a constant of that module, or else of any other."""
    trees = [ast.parse(each) for each in sources]
    found = set()
    for tree in trees:
        for call in (each for each in ast.walk(tree) if isinstance(each, ast.Call)):
            if last_name(call.func) == "InputProblem":  # The runner passes its patch on to `patched`.
                found |= {each.value.value for each in call.keywords if each.arg == "patch"}
            if last_name(call.func) != "patched" or ast.unparse(call) == "workflow.patched(problem.patch)":
                continue
            [given] = [*call.args, *(each.value for each in call.keywords)]
            if isinstance(given, ast.Constant):
                found.add(given.value)
                continue
            values = constants_named(last_name(given), [tree]) or constants_named(last_name(given), trees)
            assert values, f"The ID in {ast.unparse(call)} is neither a string nor a constant."
            found |= values
    return found


def last_name(node):
    return getattr(node, "attr", None) or getattr(node, "id", None)


def constants_named(name, trees):
    values = set()
    for node in (each for tree in trees for each in ast.walk(tree)):
        if isinstance(node, ast.Assign | ast.AnnAssign) and isinstance(node.value, ast.Constant):
            targets = node.targets if isinstance(node, ast.Assign) else [node.target]
            if name and name in map(last_name, targets):
                values.add(node.value.value)
    return values


def test_every_patch_has_a_history_that_carries_its_marker():
    asked_for = patches_asked_for(path.read_text() for path in (ROOT / "workflows").rglob("*.py"))
    assert asked_for
    assert asked_for - stored_patches() == set(), "Give each a story in tests/record_patches.py, and run that."


def test_a_patch_is_found_by_its_string_or_by_its_constant_and_no_other_way_is_let_pass():
    sources = ['workflow.patched("a")', 'B = "b"\npatched(id=B)', "workflow.patched(ids.C)", 'C: Final = "c"']
    assert patches_asked_for(sources) == {"a", "b", "c"}
    with pytest.raises(AssertionError, match="neither a string nor a constant"):
        patches_asked_for(['workflow.patched(f"step-{number}")'])


async def test_replay_notices_a_changed_step():
    text = gzip.decompress(next(FOLDER.glob("success.Installation.*")).read_bytes()).decode()
    recorded = json.loads(text.replace("secure_devices", "something_else"))
    with pytest.raises(workflow.NondeterminismError):
        await replayer().replay_workflow(WorkflowHistory.from_json(recorded["workflowId"], recorded["history"]))
