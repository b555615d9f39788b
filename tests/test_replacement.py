"""From a failed migration to SMETS2 meters, on the real workflows."""

import asyncio
import json
from contextlib import ExitStack, closing
from datetime import timedelta
from functools import partial

import pytest
from temporalio.client import WorkflowFailureError

from activities.control_centre.log import IncidentLog
from activities.dsp.views import home_of, waiting_requests
from activities.duis.requests import read_request
from activities.duis.requests.smets2 import IssueCredentials
from activities.duis.smets2 import user
from devices.protocols.gbcs.cells import Cell
from domain.parties import Party
from operations.reporting import status
from sandbox.audit.custody import KeyStores
from sandbox.rehearsal import result_of
from sandbox.smets2.errands import change_of_supplier
from sandbox.smets2.installer import Installer
from sandbox.world.catalogue import RIVAL, SUPPLIER
from schemas.duis.requests import RequestHeader, SignedPreCommand, write_message
from schemas.xml.parsing import serialise
from security.channel import Refused
from storage.parties import open_database
from storage.tables.dco import MefDetails
from storage.tables.requesting_party import Migration
from tests.smets2_desk import start_workflow, switching
from tests.support import Around, case, scenario, under_way
from tests.users import User, load

DAY = timedelta(days=1)
NEW_KEY = IssueCredentials(credential_type="Digital Signature")


async def critical(sender, device_id):
    root = sender.write(device_id, NEW_KEY, command_variant=4, counter=5000)
    assert (await sender.post(root)).succeeded
    repository, now = sender.run.world.reference.lists().repository, await sender.run.now()
    signed = user.sign_pre_command(read_request(root), serialise(sender.xml), repository, now, sender.signer.key)
    assert (await sender.post(signed)).more_follows
    return await sender.answer(sender.last)


async def incident(run, step):
    async with asyncio.timeout(60):
        while True:
            with closing(open_database(run.world.home, Party.CONTROL_CENTRE)) as database:
                if found := [each for each in IncidentLog(database).all() if each.step == step]:
                    return found[0]
            await asyncio.sleep(0.1)


async def test_a_failed_home_gets_smets2_meters_and_after_a_switch_the_meter_refuses_the_old_supplier(tmp_path):
    seen = []

    async def watch(info, run):
        if info.activity_type == "destroy_keys":
            seen.append(({each.status for each in home_of(world.home, old.chf)}, bool(keys.dcc_keys(old))))
        return await run()

    plot = scenario(case("EB", "GSME", faults={"inventory_refuses_hub": True}))
    with ExitStack() as stack:
        async with under_way(plot, tmp_path, Around(watch)) as run:
            await run.advance(12 * DAY)
            world, [old] = run.world, run.homes
            keys = KeyStores(world.home, stack)
            replace = partial(start_workflow, run, "Replacement", {"chf": old.chf}, f"replacement-{old.chf}")
            with pytest.raises(WorkflowFailureError) as too_soon:
                await result_of(await replace())
            assert "has not been written off" in too_soon.value.cause.message
            await result_of(await start_workflow(run, "Recovery", {"homes": [old.chf], "way": "write-off"}, "off"))

            meter = "0A" + old.devices["ESME"].id[2:]
            load(run, barred_devices=f"device_id\n{meter}")
            handle = await replace()
            held = await incident(run, "replacement")
            assert ("Pre-notify the ESME" in held.summary, "E120201" in held.summary, seen) == (True, True, [])
            load(run, barred_devices="device_id\n")
            await handle.execute_update("resolve_incident", held.id)
            result = await asyncio.wait_for(result_of(handle), 120)
            assert (result["outcome"], result["removed"]["CHF"]) == ("replaced", old.chf)
            assert [each.status for each in home_of(world.home, old.account.mpan)] == ["Commissioned"] * 4
            assert (seen[0], keys.dcc_keys(old)) == (({"Decommissioned"}, True), set())
            with run.records(Party.DCO) as session:
                assert session.query(MefDetails).count() == 0
            assert "taken out" in status.find(world.home, old.chf).homes[0].cause.action
            history = json.dumps([str(each) for each in (await handle.fetch_history()).events])
            assert old.account.mpan not in history

            loser, gainer = User(run), User(run, RIVAL)
            load(run, registrations=switching(old.account.mpan, (await run.now()).date()))
            assert (await gainer.ask(meter, change_of_supplier(world, RIVAL, old.account.mpan))).succeeded
            assert world.sm_wan.find(meter).find(meter).in_cell(Cell.SUPPLIER_SIGNING).entity == RIVAL.user_id
            assert "N27" in await loser.alerts()
            assert (await critical(loser, meter)).device_alert == "8F30"
            assert world.sm_wan.find(meter).find(meter).next_keys == {}
            assert (await gainer.answer()).device_alert == "8F30"
            await critical(gainer, meter)
            assert user.said_in(gainer.xml).succeeded

            assert (await gainer.ask(meter, NEW_KEY, command_variant=4, counter=6000)).succeeded
            unsigned = SignedPreCommand(payload=gainer.found("GBCSPayload")[0])
            header = RequestHeader(request_id=gainer.last, command_variant=5, reference="6.17", variant="6.17")
            await gainer.post(write_message(header, unsigned))
            assert gainer.last in (await incident(run, "SRPD 13.3")).summary

            await run.advance(20 * DAY)
            for each in result["devices"].values():
                left = await result_of(run.workflow(f"post-commissioning-{each}"))
                assert (left["of_the_dcc"], left["of_the_supplier"]) == ([], [])
            assert await result_of(await replace()) == result
            assert run.report().audit == []


async def test_a_home_whose_visit_is_refused_at_a_retry_can_still_be_recovered(tmp_path, monkeypatch):
    answers = iter((OSError("no installer answers"), Refused("nobody is at home")))

    def fail(*arguments):
        raise next(answers)

    monkeypatch.setattr(Installer, "prepare", fail)
    async with under_way(scenario(case("EB", faults={"inventory_refuses_hub": True})), tmp_path) as run:
        await run.advance(12 * DAY)
        [old] = run.homes
        await result_of(await start_workflow(run, "Recovery", {"homes": [old.chf], "way": "write-off"}, "off"))
        handle = await start_workflow(run, "Replacement", {"chf": old.chf}, f"replacement-{old.chf}")
        with pytest.raises(WorkflowFailureError) as refused:
            await result_of(handle)
        assert "nobody is at home" in refused.value.cause.message
        with run.records(Party.REQUESTING_PARTY) as session:
            migration = session.query(Migration).one()
            assert (migration.is_stuck, migration.replaced_at) == (True, None)


async def test_on_postgresql_a_replacement_outlasts_lost_results_and_a_request_that_succeeds_late(
    postgresql, tmp_path, monkeypatch
):
    """Each of its activities does its work, and then fails once. One request is released after its run has ended."""
    monkeypatch.setenv("SMETS1_DATABASE", postgresql)
    once, seen = {"have_devices_fitted", "confirm_decommissioned", "destroy_keys"}, []

    async def lose_the_first_result(info, run):
        if info.activity_type == "destroy_keys":
            seen.append({each.status for each in home_of(world.home, old.chf)})
        result = await run()
        if info.activity_type in once and info.attempt == 1:
            raise OSError("the result is lost")
        return result

    plot = scenario(case("EB", faults={"inventory_refuses_hub": True}))
    with ExitStack() as stack:
        async with under_way(plot, tmp_path, Around(lose_the_first_result)) as run:
            await run.advance(12 * DAY)
            world, [old] = run.world, run.homes
            keys = KeyStores(world.home, stack)
            await result_of(await start_workflow(run, "Recovery", {"homes": [old.chf], "way": "write-off"}, "off"))
            replace = partial(start_workflow, run, "Replacement", {"chf": old.chf}, f"replacement-{old.chf}")

            load(run, thresholds=f"user_id,variant,limit\n{SUPPLIER.user_id},8.11,0")
            handle = await replace()
            assert "Put the ESME on the HAN”. N46" in (await incident(run, "replacement")).summary
            await handle.cancel()
            assert ((await result_of(handle))["outcome"], bool(keys.dcc_keys(old))) == ("unfinished", True)
            load(run, thresholds="user_id,variant,limit\n")
            [held] = waiting_requests(world.home)
            request = run.workflow(f"service-request-{held.request_id}")
            await request.execute_update("release")
            assert (await result_of(request))["state"] == "succeeded"

            result = await asyncio.wait_for(result_of(await replace()), 120)
            assert (result["outcome"], keys.dcc_keys(old)) == ("replaced", set())
            assert seen == [{"Decommissioned"}] * 4
            assert home_of(world.home, result["devices"]["ESME"])[-1].status == "Commissioned"
