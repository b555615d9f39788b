"""ServiceRequest: future dating, sequences, quarantine and silent devices (SRPD 6.5, 12, 15)."""

import pytest
from temporalio.client import WorkflowUpdateFailedError

from activities.duis.requests.supply import ArmSupply, DisableSupply, ReadSupplyStatus
from devices.emulator.cosem import NoReply, Objects
from devices.emulator.state import Faults
from sandbox.world.catalogue import RIVAL, SUPPLIER
from schemas.duis import requests as duis
from tests.service_desk import set_faults
from tests.support import HOUR, case, changed, scenario
from tests.users import User, load, migrated

READ, DAY, MINUTE = duis.ReadImportRegisters(), 24 * HOUR, HOUR / 60


async def ended(run, request_id):
    return (await run.workflow(f"service-request-{request_id}").result())["state"]


async def test_a_future_dated_change_of_supplier_is_replaced_cancelled_and_checked_again_when_due(tmp_path):
    async with migrated(scenario(case("EA", count=2)), tmp_path) as run:
        old, new, (first, second) = User(run), User(run, RIVAL), run.homes
        await old.alerts()
        heading = "mpxn,effective_from,supplier,network_operator\n"
        stays = {home.chf: f"{home.account.mpan},2015-01-01,SUPP01,DNO001\n" for home in run.homes}
        moves = "".join(f"{home.account.mpan},{run.stage.day + DAY},SUPP03,DNO001\n" for home in run.homes)
        load(run, registrations=heading + "".join(stays.values()) + moves)
        certificate = new.signer.certificate.base64

        async def switch(home, at, **changes):
            body = duis.ChangeOfSupplier(
                execution_time=at,
                floor=0,
                replacements=duis.ReplacementCertificates(digital_signing=certificate),
                path=(certificate,),
                apply_time_checks=True,
                import_mpxn=home.account.mpan,
            )
            return await new.send(home.devices["ESME"].id, changed(body, **changes)), new.last

        soon, later = run.start + 2 * DAY, run.start + 3 * DAY
        refusals = [
            await switch(first, None),
            await switch(first, soon, import_mpxn="1"),
            await switch(first, soon, replacements__digital_signing=old.signer.certificate.base64),
            await switch(first, soon + 400 * DAY),
        ]
        assert [code for code, _ in refusals] == ["E4", "E062302", "E062301", "E1000"]
        (_, replaced), (_, cancelled), _ = [await switch(first, at) for at in (later, soon, duis.NEVER)]
        assert [await ended(run, each) for each in (replaced, cancelled)] == ["deleted"] * 2
        (_, kept), (_, overtaken) = await switch(first, soon), await switch(second, soon)
        load(run, registrations=heading + stays[second.chf])
        await run.advance(2 * DAY - HOUR)
        assert await new.alerts() == []
        assert (await new.ask(first.devices["ESME"].id, duis.UnjoinCritical(device_id=first.chf))).code == "E64"
        await run.advance(4 * DAY)
        assert (await new.answer(kept)).succeeded
        assert ((refused := await new.answer(overtaken)).code, refused.alert) == ("E4", "N7")
        assert (await new.alerts(), await old.alerts()) == ([], ["N27"])


async def test_a_sequence_runs_in_its_order_and_stops_at_a_failure(tmp_path):
    async with migrated(scenario(case("EA", commissioned_by="supplier")), tmp_path) as run:
        user, [home] = User(run), run.homes
        steps, esme = await user.table_6_3(home), home.devices["ESME"].id
        await user.ask(steps["6.3.1"].target, steps["6.3.1"].body)
        plan = [
            (home.chf, steps["6.3.2"].body),
            (esme, steps["6.3.13"].body),
            (esme, duis.TopUp(utrn="1" * 20)),
            (esme, READ),
        ]
        ids = [f"{user.id}:{target}:{9000 + place}" for place, (target, _) in enumerate(plan)]
        for place in (3, 2, 1, 0):
            assert await user.send(*plan[place], counter=9000 + place, after=ids[place - 1] if place else None) == "I99"
        answers = [await user.answer(each) for each in ids]
        assert [(each.code, each.succeeded) for each in answers] == [
            ("I0", True),
            ("I0", True),
            ("I0", False),
            ("E43", False),
        ]
        assert await user.send(esme, READ, after=f"{RIVAL.user_id}:{esme}:1") == "E41"
        assert await user.send(esme, READ, counter=9100, after=f"{user.id}:{esme}:9101") == "I99"
        assert await user.send(esme, READ, counter=9101, after=f"{user.id}:{esme}:9100") == "E42"
        await run.advance(2 * HOUR)
        assert (await user.answer(f"{user.id}:{esme}:9100")).code == "E44"


async def test_a_command_that_is_tried_again_does_not_undo_a_later_one(tmp_path):
    async with migrated(scenario(case("EA")), tmp_path) as run:
        user, esme = User(run), run.homes[0].devices["ESME"].id
        set_faults(run.world, esme, hub_silent_for="forever")
        await user.send(esme, DisableSupply())
        disable = user.last
        await run.advance(HOUR + 2 * MINUTE)
        set_faults(run.world, esme)
        await user.send(esme, ArmSupply())
        await run.advance(HOUR + 9 * MINUTE)
        assert [await ended(run, each) for each in (disable, user.last)] == ["succeeded"] * 2
        await user.ask(esme, ReadSupplyStatus())
        assert user.found("SupplyState") == ["Armed"]


async def test_requests_past_a_threshold_are_quarantined_until_released_deleted_or_too_old(tmp_path):
    async with migrated(scenario(case("EA")), tmp_path) as run:
        user, esme, held = User(run), run.homes[0].devices["ESME"].id, []
        load(run, thresholds=f"user_id,variant,limit\n{SUPPLIER.user_id},4.1.1,1")
        assert (await user.ask(esme, READ)).succeeded
        for _ in range(3):
            assert (await user.ask(esme, READ)).alert == "N46"
            held.append(user.last)
        await run.workflow(f"service-request-{held[0]}").execute_update("release")
        await run.workflow(f"service-request-{held[1]}").execute_update("delete")
        assert (await user.answer(held[0])).succeeded
        await run.advance(122 * HOUR)
        assert [await ended(run, each) for each in held] == ["succeeded", "deleted", "deleted"]
        assert await user.send(esme, changed(READ, execution_time=run.start + 9 * DAY)) == "I99"
        await run.advance(123 * HOUR)
        with pytest.raises(WorkflowUpdateFailedError):
            await run.workflow(f"service-request-{user.last}").execute_update("release")


async def test_a_silent_hub_is_e20_and_a_top_up_whose_reply_is_lost_is_credited_once(tmp_path, monkeypatch):
    def lose_the_first_reply(objects, utrn):
        statuses.append(enter(objects, utrn))
        if len(statuses) == 1:
            raise NoReply
        return statuses[-1]

    statuses, enter = [], Objects._enter_token
    async with migrated(scenario(case("AA", payment="prepayment", count=2)), tmp_path) as run:
        user, (lossy, silent) = User(run), run.homes
        monkeypatch.setattr(Objects, "_enter_token", lose_the_first_reply)
        site = run.world.estate.find(silent.chf)
        site.home.faults = Faults(hub_silent_for="forever")
        site.save()
        await user.send(lossy.devices["ESME"].id, duis.TopUp(utrn=f"{500:020d}"), command_variant=3)
        topped_up = user.last
        await user.send(silent.devices["ESME"].id, READ)
        await run.advance(2 * HOUR)
        assert ((failed := await user.answer(user.last)).code, failed.alert) == ("E20", "N12")
        assert [(await user.answer(topped_up)).succeeded, len(statuses)] == [True, 2]
        assert run.homes[0].devices["ESME"].balance == 500
