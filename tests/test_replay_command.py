"""`smets1 replay`, on histories as Temporal's own tools save them, and on those that a server holds."""

import codecs
import json
import os
import re
import subprocess
import sys

import pytest
from playwright.sync_api import sync_playwright
from temporalio import workflow
from temporalio.worker import UnsandboxedWorkflowRunner, Worker

from domain.errors import InputError
from tests.commands import data, eventually, smets1, temporal
from tests.support import ROOT, program
from worker import connect
from workflows.histories import histories_on_server, history_files, read_history
from workflows.replay import find_difference, replayer


@pytest.fixture(scope="module")
def home_id(migrated):
    listed = temporal("workflow", "list", "--query", "WorkflowType = 'Installation'", "-o", "json", **migrated.shell)
    return json.loads(listed)[0]["execution"]["workflowId"]


@pytest.fixture(scope="module")
def shown(migrated, home_id):
    """One home's history, as the temporal CLI prints it."""
    return temporal("workflow", "show", "--workflow-id", home_id, "-o", "json", **migrated.shell)


def download(url, folder, *forms):
    """Save a workflow's history from its page in the web UI, in each form."""
    with sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=program("chromium"), args=["--no-sandbox", "--disable-background-networking"]
        )
        page = browser.new_page(viewport={"width": 1500, "height": 1150})
        page.set_default_timeout(120_000)
        page.route(lambda url: not url.startswith("http://127.0.0.1:"), lambda route: route.abort())
        page.goto(url)
        for form in forms:
            page.get_by_role("button", name="Download").first.click()
            page.get_by_role("dialog").get_by_text(form, exact=True).click()
            with page.expect_download() as saving:
                page.get_by_role("dialog").get_by_role("button", name="Download").click()
            saving.value.save_as(folder / f"{form}.json")
        browser.close()


def scheduling_of(text, activity):
    """The ID of the event that schedules it."""
    for event in json.loads(text)["events"]:
        if event.get("activityTaskScheduledEventAttributes", {}).get("activityType") == {"name": activity}:
            return int(event["eventId"])
    raise LookupError(activity)


def saved(folder, text, name="history.json"):
    (folder / name).write_text(text)
    return folder / name


def test_the_web_uis_download_is_read_as_the_same_history_as_the_clis(migrated, home_id, shown, tmp_path):
    page = f"http://127.0.0.1:{migrated.ui_port}/namespaces/default/workflows/{home_id}"
    download(page, tmp_path, "Encoded", "Human Readable")
    from_the_ui = read_history(tmp_path / "Encoded.json")
    assert from_the_ui.workflow_id == home_id
    assert from_the_ui.events == read_history(saved(tmp_path, shown)).events
    with pytest.raises(InputError, match="Download, as Encoded"):
        read_history(tmp_path / "Human Readable.json")


def test_a_query_and_a_file_are_replayed_together(migrated, shown, tmp_path):
    query = ("--query", "WorkflowType = 'Installation'")
    assert data("replay", saved(tmp_path, shown), *query, **migrated.shell) == {"replayed": 6, "differences": []}


def test_exit_1_names_the_workflow_and_the_event_that_differ(home_id, shown, tmp_path):
    saved(tmp_path, shown, "same.json")
    saved(tmp_path, shown.replace("commission_devices", "something_else"), "changed.json")
    which, where, total = smets1("replay", tmp_path, code=1).stdout.splitlines()
    assert which == f"Installation {home_id} ({tmp_path / 'changed.json'})"
    assert where.startswith(f"  differs at event {scheduling_of(shown, 'commission_devices')}, ActivityTaskScheduled: ")
    assert "something_else" in where
    assert total == "Replayed 2, of which 1 differed."


@pytest.mark.parametrize("activity", ["cut_over", "test_wan", "record_outcome"])
async def test_the_event_that_differs_is_found_wherever_it_is(shown, tmp_path, activity):
    history = read_history(saved(tmp_path, shown.replace(f'"{activity}"', '"something_else"')))
    difference = await find_difference(replayer(), history)
    assert difference.event_id == scheduling_of(shown, activity)


@workflow.defn(name="InventoryUpkeep")
class AnotherVersion:
    """Takes a step that ours does not."""

    @workflow.run
    async def run(self):
        await workflow.sleep(0.01)


async def test_a_query_names_the_run_that_differs_and_leaves_others_workflows_alone(migrated, monkeypatch):
    temporal("operator", "namespace", "create", "--namespace", "earlier", **migrated.shell)
    monkeypatch.setenv("TEMPORAL_ADDRESS", migrated.address)
    monkeypatch.setenv("TEMPORAL_NAMESPACE", "earlier")
    client = await connect()
    await client.start_workflow("Payroll", id="not-ours", task_queue="accounts")
    runner = UnsandboxedWorkflowRunner()
    async with Worker(client, task_queue="smets1", workflows=[AnotherVersion], workflow_runner=runner, build_id="old"):
        handle = await client.start_workflow(AnotherVersion.run, id="upkeep", task_queue="smets1")
        await handle.result()
    eventually(lambda: "Total: 2" in temporal("workflow", "count"))

    report = data("replay", "--query", "", code=1, cwd=migrated.shell["cwd"])
    [difference] = report["differences"]
    assert report["replayed"] == 1
    assert (difference["workflow_id"], difference["run_id"]) == ("upkeep", handle.result_run_id)
    assert (difference["event_id"], difference["event_type"]) == (5, "TimerStarted")


@pytest.mark.parametrize(("query", "said"), [("Stag = 'x'", "refused the query"), ("Stage = 'x'", "finds no workflow")])
async def test_a_query_that_is_wrong_or_finds_nothing_is_no_success(migrated, query, said):
    with pytest.raises(InputError, match=said):
        await anext(histories_on_server(await connect(migrated.address), query))


@pytest.mark.parametrize(("mark", "encoding"), [(codecs.BOM_UTF16_LE, "utf-16-le"), (codecs.BOM_UTF8, "utf-8")])
def test_a_history_that_powershell_redirected_is_read(shown, tmp_path, mark, encoding):
    (tmp_path / "windows.json").write_bytes(mark + shown.replace("\n", "\r\n").encode(encoding))
    assert read_history(tmp_path / "windows.json") == read_history(saved(tmp_path, shown))


def without_event(text, number):
    events = json.loads(text)["events"]
    return json.dumps({"events": events[: number - 1] + events[number:]})


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (lambda text: "\n".join(text.splitlines()[:30]), "cut short, at line 30"),
        (lambda text: "Progress:\n  ID  Time  Type", "not JSON"),
        (lambda text: "[]", "not a JSON object"),
        (lambda text: '{"workflowExecutionInfo": {}}', "no events"),
        (lambda text: text.replace('"eventTime": "', '"eventTime": "x', 1), "eventTime"),
        (lambda text: without_event(text, 1), "does not begin with the start"),
        (lambda text: without_event(text, 7), "event 7 is missing"),
    ],
)
def test_a_file_that_is_no_whole_history_is_refused_with_the_cause(shown, tmp_path, spoil, said):
    with pytest.raises(InputError, match=rf"history\.json: .*{said}.*temporal workflow show"):
        read_history(saved(tmp_path, spoil(shown)))


def test_a_folder_with_no_history_is_no_success(tmp_path):
    with pytest.raises(InputError, match="this folder has no history"):
        history_files([tmp_path])


def test_the_docs_example_runs_under_plain_pytest_and_fails_a_changed_history(shown, tmp_path):
    [example] = re.findall(r"```python\n(.*?replayer.*?)```", (ROOT / "docs/development.md").read_text(), re.DOTALL)
    (tmp_path / "test_replay.py").write_text(example)

    def run_pytest():
        with_no_plugin = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
        command = [sys.executable, "-m", "pytest", "-q"]
        return subprocess.run(command, cwd=tmp_path, env=with_no_plugin, capture_output=True, text=True).stdout

    saved(tmp_path, shown)
    assert "1 passed" in run_pytest()
    saved(tmp_path, shown.replace("commission_devices", "something_else"))
    printed = run_pytest()
    assert ("1 failed" in printed, "NondeterminismError" in printed) == (True, True)
