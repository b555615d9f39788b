"""Whatever a person types into the temporal CLI or the web UI, no workflow hangs or is harmed."""

import asyncio
import json
from datetime import UTC, datetime, timedelta

import pytest
from temporalio import workflow
from temporalio.api.common.v1 import Payload
from temporalio.client import WorkflowUpdateFailedError
from temporalio.common import RawValue

from schemas.workflow_types import BY_NAME
from tests.support import case
from tests.today import ASLEEP, asleep, day_of, today
from workflows.registry import WORKFLOWS

DEFINITIONS = {each.__name__: workflow._Definition.must_from_class(each) for each in WORKFLOWS}
EXAMPLES = {name: each.example for name, each in BY_NAME.items() if each.example}
WITHOUT_INPUT = {"InventoryUpkeep", "DemandUpkeep", "DormantNotices", "Reconciliation", "Scheduler"}
UNREADABLE = RawValue(Payload(metadata={"encoding": b"binary/encrypted"}, data=b"\x00"))
NOT_JSON = RawValue(Payload(metadata={"encoding": b"json/plain"}, data=b"{chf"))
HUB = json.loads(EXAMPLES["Installation"])["chf"]


def bad_inputs(kind):
    """Each with what its refusal must name."""
    good = json.loads(EXAMPLES[kind])
    field = next(iter(good))
    yield (), "there is none"
    yield ({},), f"{field}: Field required"
    yield ("text",), "one JSON object"
    yield (good, good), "one JSON object"
    yield ({**good, "fiel": 1},), "fiel: unknown key"
    yield ({**good, field: {"a": None}},), f"is wrong: {field}"


async def test_bad_input_fails_at_once_with_the_field_and_an_example(tmp_path):
    assert DEFINITIONS.keys() == EXAMPLES.keys() | WITHOUT_INPUT
    async with today(tmp_path) as now:

        async def try_all(kind):
            for place, (given, named) in enumerate(bad_inputs(kind)):
                message = await now.refusal(kind, *given, id=f"{kind}-{place}")
                assert named in message
                assert message.endswith(f"Give it like {EXAMPLES[kind]}")

        await asyncio.gather(*map(try_all, EXAMPLES))
        for kind in WITHOUT_INPUT:
            assert "takes no input" in await now.refusal(kind, {"a": 1}, id=kind)
        for kind in DEFINITIONS:
            said = "takes no input" if kind in WITHOUT_INPUT else "cannot be decoded as JSON. Give it like"
            assert said in await now.refusal(kind, UNREADABLE, id=kind)
            assert said in await now.refusal(kind, NOT_JSON, id=kind)


async def test_the_page_of_a_workflow_that_refused_its_input_still_opens(tmp_path):
    async with today(tmp_path) as now:
        for kind in EXAMPLES:
            await now.refusal(kind, {}, id=kind)
            assert await asyncio.wait_for(now.page(kind), 20) == ""


async def test_input_of_the_right_shape_that_makes_no_sense_is_refused_too(tmp_path):
    first, last = "0001-01-01", "9999-12-31"
    plan = [
        ("MigrationDay", {"smso": "CGI", "day": first}, "day"),
        ("MigrationDay", {"smso": "CGI", "day": last}, "day"),
        ("MigrationDay", {"smso": "CGI", "day": "2027-01-11", "shift": 0}, "shift"),
        ("MigrationDay", {"smso": "CGI", "day": "2027-01-11", "policy": {"busy_file_sets": 0}}, "busy_file_sets"),
        ("MigrationDay", {"smso": "CGI", "day": "2027-01-11", "policy": {"report_after": "9999999d"}}, "report_after"),
        ("MigrationWeek", {"week": first}, "week"),
        ("MigrationWeek", {"week": last}, "week"),
        ("MigrationWeek", {"week": "2027-01-12"}, "Monday"),
        ("DormantHomes", {"smso": "CGI", "not_before": last}, "not_before"),
        ("KeyRenewal", {"homes": [HUB], "migrated_at": f"{last}T23:00:00Z"}, "migrated_at"),
        ("UtrnPeriod", {"device_id": HUB, "ends": f"{last}T23:59:00-10:00"}, "ends"),
        ("UtrnPeriod", {"device_id": HUB, "ends": "2020-01-01T00:00:00Z"}, "has no UTRN Period"),
        ("Recovery", {"homes": []}, "homes"),
        ("Recovery", {"homes": ["1200012345679"]}, "homes"),
        ("Recovery", {"homes": [HUB] * 1001}, "1000"),
        ("Recovery", {"homes": [HUB], "way": "sideways"}, "write-off"),
        ("Breaker", {"combination": "AA-1", "trip": 1}, "ID must be breaker-AA-1-1"),
        ("IncidentNotice", {"incident": "INC-9", "event": "raised"}, "no Incident INC-9"),
        ("ServiceRequest", {"request_id": "1"}, "ID must be service-request-1"),
        ("Authorisation", {"file": "nowhere.csv"}, "nowhere.csv"),
        ("Authorisation", {"file": "\0"}, "file"),
        ("Authorisation", {"file": "."}, "."),
        ("Demand", {"file": "x" * 5000}, "file"),
        ("Demand", {"file": "x" * 500}, "xxx"),
        ("EarlyValidation", {"file": "x" * 500}, "xxx"),
        ("DormantReply", {"file": "authorisations"}, "authorisations"),
        ("FileSet", {"files": ["x" * 500]}, "xxx"),
        ("FileSet", {"files": ["."]}, "."),
        ("Authorisation", {"file": "x" * 500 + ".zip"}, "xxx"),
        ("Authorisation", {"file": "nowhere/a.zip"}, "a.zip"),
        ("Authorisation", {"file": ""}, "directory"),
        ("FileSet", {"files": ["nowhere.xml"]}, "nowhere.xml"),
        ("FileSet", {"files": ["\0"]}, "file"),
        ("Installation", {"home": {"chf": HUB, "migration": 1}, "group": "AA", "commissioned_by_dcc": True}, "FileSet"),
    ]
    made_up = {"number": 1, "group": "AA", "commissioned_by_dcc": True, "homes": [{"chf": HUB, "migration": 1}]}
    async with today(tmp_path) as now:
        tries = (now.refusal(kind, job, id=f"try-{place}") for place, (kind, job, _) in enumerate(plan))
        messages = await asyncio.gather(*(asyncio.wait_for(each, 15) for each in tries), return_exceptions=True)
        for (_, job, named), message in zip(plan, messages, strict=True):
            assert named in str(message), job
        assert "no such file set" in await now.refusal("FileSet", made_up, id="file-set-AA-1")
        [stranger] = (await now.execute("Recovery", {"homes": [HUB, HUB]}, id="r"))["homes"]
        assert stranger["note"] == "No home with this hub has been booked."
        assert await now.execute("Breaker", {"combination": "AA-1", "trip": 1}, id="breaker-AA-1-1") is None
        long_ago = datetime.now(UTC) - timedelta(days=5)
        assert await now.execute("KeyRenewal", {"homes": [HUB], "migrated_at": long_ago}, id="k") == {"not_renewed": []}
        assert now.incidents() == []


async def test_a_bad_signal_is_dropped_and_a_bad_update_is_refused(tmp_path):
    wrong = [(), ("a", "b"), ({"a": 1},), ([1],), (None,), ("\0",), (UNREADABLE,)]
    async with today(tmp_path) as now:
        [chf], files = now.add(case("AA", faults=ASLEEP))
        await now.authorise(files)
        await asleep(now, chf)
        tomorrow = datetime.now(UTC) + timedelta(days=1)
        await now.start("Delivery", {"user_id": HUB, "failures": 1, "next_try": tomorrow}, id=f"delivery-{HUB}")
        running = {
            "MigrationDay": day_of("AA"),
            "FileSet": "file-set-AA-1",
            "Installation": f"installation-{chf}",
            "Delivery": f"delivery-{HUB}",
        }

        async def pester(kind, handle):
            for signal in (*DEFINITIONS[kind].signals, "misspelt"):
                for arguments in wrong:
                    await handle.signal(signal, args=arguments)
            for update in (*(name for name, each in DEFINITIONS[kind].updates.items() if each.arg_types), "misspelt"):
                for arguments in wrong:
                    with pytest.raises(WorkflowUpdateFailedError):
                        await handle.execute_update(update, args=arguments)
            assert (await handle.query("progress"))["waiting"]

        await asyncio.gather(*(pester(kind, now.workflow(each)) for kind, each in running.items()))
        stranger = {"chf": HUB, "stage": "ended"}
        await now.workflow("file-set-AA-1").signal("home_moved", stranger)
        await now.workflow(day_of("AA")).signal("file_set_idle", 99)
        with pytest.raises(WorkflowUpdateFailedError) as refused:
            await now.workflow(day_of("AA")).execute_update("withdraw")
        assert "takes one input, chf: a hub's ID as a JSON string, like" in refused.value.cause.message
        now.wake(chf)
        await now.workflow(f"installation-{chf}").execute_update("retry_now")
        assert (await now.settle())[chf].outcome == "commissioned"
        assert now.incidents() == []
