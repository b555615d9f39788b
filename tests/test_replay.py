"""A migration lasts up to 60 days, so today's code must replay the histories that earlier code wrote."""

import gzip
import json

import pytest
from temporalio import workflow
from temporalio.client import WorkflowHistory

from tests.record_histories import FOLDER, STORIES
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


async def test_replay_notices_a_changed_step():
    text = gzip.decompress(next(FOLDER.glob("success.Installation.*")).read_bytes()).decode()
    recorded = json.loads(text.replace("secure_devices", "something_else"))
    with pytest.raises(workflow.NondeterminismError):
        await replayer().replay_workflow(WorkflowHistory.from_json(recorded["workflowId"], recorded["history"]))
