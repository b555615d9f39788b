"""`Installation` started by hand, with a hub's ID."""

import json
from datetime import UTC, datetime, timedelta

import pytest

from tests.support import case, scenario
from tests.today import ASLEEP, asleep, day_of, today

pytestmark = pytest.mark.drill

DONE, BACK = "commissioned", "rolled-back"
STRANGER = "06-A7-3C-91-00-00-01-01"


async def book_and_hold(now, *cases):
    """Their day's workflow is held up, as if it were still waiting for a later day of this week."""
    hubs, files = now.add(*cases)
    for group in {each["group"] for each in cases}:
        now.stalled.add((day_of(group), "cut_file_sets"))
    await now.authorise(files)
    return hubs


async def test_a_home_that_is_booked_for_this_week_is_migrated_now_through_a_file_set_of_its_own(tmp_path):
    async with today(tmp_path) as now:
        now.story = "one-home"
        hubs = await book_and_hold(now, case("AA", "GSME", count=3), case("AA", faults={"wrong_master_key": "ESME"}))
        typed = ("execute", "--task-queue", "smets1", "--type", "Installation", "-o", "json")
        printed = await now.temporal(*typed, "--input", json.dumps({"chf": hubs[0]}))
        assert json.loads(printed)["result"]["result"] == DONE
        assert [path.name[:3] for path in sorted(now.files.iterdir())] == ["COF", "MCF", "MEF", "MGF", "MVF", "SCF"]

        under_its_usual_id = await now.execute("Installation", {"chf": hubs[1].lower()}, id=f"installation-{hubs[1]}")
        assert under_its_usual_id["result"] == DONE
        failed = await now.execute("Installation", {"chf": hubs[3]}, id="failing")
        assert (failed["result"], failed["reason_code"]) == (BACK, "MA115")

        assert "has ended as commissioned" in await now.refusal("Installation", {"chf": hubs[0]}, id="again")
        assert "No home with the hub" in await now.refusal("Installation", {"chf": STRANGER}, id="stranger")
        now.stalled.clear()
        homes = await now.settle()
        assert [homes[chf].outcome for chf in hubs] == [DONE, DONE, DONE, BACK]
        assert {home.cutover_attempts for home in homes.values()} == {1}
        assert now.incidents() == []


async def test_a_home_of_another_week_is_left_alone(tmp_path):
    async with today(tmp_path) as now:
        next_week = datetime.now(UTC).date() + timedelta(days=7)
        paperwork = now.world.populate(scenario(case("AA")), next_week, datetime.now(UTC))
        await now.authorise(paperwork.authorisations)
        [home] = now.world.estate
        assert "not in this week" in await now.refusal("Installation", {"chf": home.chf}, id="early")
        assert "booked" in await now.smets1("status", home.chf)
        assert list(now.files.iterdir()) == []


async def test_every_verb_is_safe_on_it(tmp_path):
    async with today(tmp_path) as now:
        now.story = "one-home"
        hubs = await book_and_hold(now, case("AA", faults=ASLEEP, count=3))
        for name, chf in zip(("cancelled", "terminated", "reset"), hubs, strict=True):
            await now.start("Installation", {"chf": chf}, id=name)
        for chf in hubs:
            await asleep(now, chf)
        assert "being migrated already" in await now.refusal("Installation", {"chf": hubs[0]}, id="second")
        now.stalled.clear()
        now.wake(hubs[2])
        await now.workflow("cancelled").cancel()
        await now.terminate("terminated")
        await now.reset("reset")
        homes = await now.settle()
        assert [homes[chf].outcome for chf in hubs] == [BACK, BACK, DONE]
        results = [(await now.workflow(each).result())["result"] for each in ("cancelled", "terminated", "reset")]
        assert results == [BACK, BACK, DONE]
