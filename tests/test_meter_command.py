"""`smets1 meter read`, against the real gateway. A thread stands in for each request's workflow."""

import asyncio
import json
import threading
from datetime import UTC, datetime
from decimal import Decimal

import pytest
from typer.testing import CliRunner

from activities.dsp import gateway
from cli.main import app
from sandbox.world.catalogue import RIVAL
from tests.service_desk import DAY, NoTemporal


@pytest.fixture
async def read(dcc, monkeypatch):
    def start(services, name, job, workflow_id, **options):
        threading.Thread(
            target=lambda: [dcc.call("look_at_request", job.request_id), dcc.attempt(job.request_id)]
        ).start()

    async def run(*arguments):
        dcc.now = datetime.now(UTC)
        given = ["meter", "read", *map(str, arguments), "--url", url, "--home", str(dcc.world.home.path)]
        return await asyncio.to_thread(CliRunner().invoke, app, given)

    monkeypatch.setattr(NoTemporal, "start_workflow", start)
    async with gateway.serving(dcc.dsp, "127.0.0.1:0") as url:
        yield run


async def test_a_day_of_gas_is_the_same_as_a_table_csv_json_or_chart(dcc, read, tmp_path):
    home, day = dcc.home("AA", "GSME"), dcc.now.date() - 2 * DAY
    one_day = (home.mprn, "--from", day, "--to", day)
    found = json.loads((await read(*one_day, "--json")).stdout)
    used = [each["used"] for each in found["half_hours"]]
    assert (found["device_id"], found["unit"], len(used)) == (home.gsme, "m3", 48)
    assert Decimal(found["reading"]) * 1000 == dcc.device(home.gsme).energy
    rows = (await read(*one_day, "--format", "csv")).stdout.splitlines()
    assert (rows[1], len(rows)) == (f"{day}T00:00Z,{day}T00:30Z,{used[0]},m3", 49)
    await read(*one_day, "--out", tmp_path / "gas.html")
    for text in ((await read(*one_day)).stdout, (tmp_path / "gas.html").read_text()):
        assert f"{sum(map(Decimal, used))} m3" in text


async def test_a_refusal_exits_1_and_wrong_use_says_what_to_do(dcc, read):
    home = dcc.home("AA")
    refused = await read(home.mpan, "--user", RIVAL.user_id)
    assert (refused.exit_code, "E4" in refused.stderr) == (1, True)
    wrong = {
        "Give an earlier one": (home.mpan, "--from", "2030-01-02", "--to", "2030-01-01"),
        "End --out in .csv or .html": (home.mpan, "--out", "chart.pdf"),
        "No supplier is registered": ("123",),
    }
    for advice, arguments in wrong.items():
        assert advice in str((await read(*arguments)).exception)
