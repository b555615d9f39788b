"""The checks on a DA home's devices: how long they hold, and their last sub-step."""

from contextlib import closing
from itertools import count

import pytest
from sqlalchemy.exc import OperationalError

from activities.s1sp.activities import S1sp
from activities.s1sp.session.home_session import HomeSession
from domain.devices import DeviceType
from domain.explanations import look_up
from domain.policy import Policy
from schemas.payloads.activities import HomeTask
from schemas.payloads.workflows import HomeRef
from tests.desk import DAY, Desk
from tests.support import case, scenario, services, under_way


@pytest.mark.parametrize(("outage", "checks"), [("2h", 1), ("4h", 2)])
async def test_checks_that_are_too_old_are_made_again_before_any_key_changes(tmp_path, monkeypatch, outage, checks):
    assert Policy().device_checks_within == 7 * DAY
    monkeypatch.setenv("SMETS1_POLICY__DEVICE_CHECKS_WITHIN", "3h")  # A week's outage takes ten seconds to rehearse.
    async with under_way(scenario(case("DA", payment="prepayment"), s1sp_unavailable_for=outage), tmp_path) as run:
        [result] = (await run.finish()).installations
        zero_value_top_ups = run.homes[0].devices[DeviceType.ESME].used_utrns
        assert (result.outcome, result.prepay, len(zero_value_top_ups)) == ("commissioned", True, checks)


@pytest.mark.parametrize(("failing", "code"), [(1, "16.9.1.ET01.5"), (2, "16.9.2.GT02.5")])
async def test_a_prepay_flag_that_cannot_be_stored_has_its_own_reason_code(desk, monkeypatch, failing, code):
    home, _ = desk.home("DA", "GSME", payment="prepayment")
    saves, save = count(1), HomeSession.save

    def save_but_for_once(visit):
        if next(saves) == failing:
            raise OperationalError("UPDATE", {}, OSError("the disk is full"))
        save(visit)

    monkeypatch.setattr(HomeSession, "save", save_but_for_once)
    task = HomeTask(home=HomeRef(chf=home.chf, migration=1), group="DA")
    with closing((s1sp := S1sp(services(desk.world))).database):
        done = await Desk(desk.world, s1sp).call("check_devices", task, same_again=False)
    assert (done.failure.reason_code, done.failure.checks[0].data.sub_step) == (code, 5)
    assert (look_up(code).groups, look_up(code).who) == (("DA",), "The S1SP")
