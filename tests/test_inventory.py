"""The Inventory Procedures, and the replacement of the MEF's keys (TMAD 3.14A)."""

from sqlalchemy import select

from devices.emulator.state import Faults
from domain.devices import DeviceType
from domain.parties import Party
from sandbox.audit.custody import smso_keys
from sandbox.rehearsal import result_of
from sandbox.world import catalogue
from sandbox.world.catalogue import DISTRIBUTOR, GAS_SUPPLIER, RIVAL
from schemas.duis import requests as duis
from schemas.tabular.tables import write_table
from schemas.user_files.reference import CertifiedProduct
from storage.tables.s1sp import KeyDebt
from tests.support import HOUR, case, changed, scenario
from tests.users import DSP, User, load, migrated

READ, DAY = duis.ReadImportRegisters(), 24 * HOUR


async def upkeep(run):
    return await result_of(await run.client.start_workflow("InventoryUpkeep", id="upkeep", task_queue="smets1"))


async def test_devices_are_suspended_restored_decommissioned_and_withdrawn_and_their_parties_told(tmp_path):
    async with migrated(
        scenario(case("EA", "GSME", "PPMID", "IHD"), case("DA", "GSME", status="split")), tmp_path
    ) as run:
        user, network, gas, (home, split) = User(run), User(run, DISTRIBUTOR), User(run, GAS_SUPPLIER), run.homes
        esme, ppmid, ihd, gpf = (home.devices[each].id for each in ("ESME", "PPMID", "IHD", "GPF"))
        for each in (user, network, gas):
            await each.alerts()
        products = catalogue.certified_products()
        kept = [each for each in products if each.device_model != home.devices["ESME"].model]
        load(run, central_products=write_table(CertifiedProduct, kept))
        assert await upkeep(run) == {"suspended": 1, "restored": 0, "removed": 0}
        assert await user.send(esme, READ) == "E5"
        assert (await user.ask(esme, duis.TopUp(utrn=f"{1:020d}"), command_variant=2)).code in ("I0", "E62")
        load(run, central_products=write_table(CertifiedProduct, products))
        assert (await upkeep(run))["restored"] == 1
        assert (await user.statuses(esme))["ESME"] == "Commissioned"
        assert await user.alerts() == await network.alerts() == ["N28", "N29"]

        assert (await user.ask(esme, duis.UnjoinCritical(device_id=ppmid))).succeeded
        assert (await user.ask(ppmid, duis.UnjoinNonCritical(device_id=esme))).succeeded
        assert await user.send(esme, duis.JoinNonCritical(device_id=split.devices["ESME"].id)) == "E11"
        assert (await user.ask(home.chf, duis.UpdateHanDeviceLog(device_id=ihd, request_type="Remove"))).succeeded
        decommissions = [(User(run, RIVAL), esme), (user, gpf), (user, esme), (user, esme)]
        codes = [await by.send(DSP, duis.DecommissionDevice(device_id=each)) for by, each in decommissions]
        assert (codes, await network.alerts()) == (["E4", "E080301", "I0", "E5"], ["N1"])
        assert await user.send(DSP, duis.ReadInventory(mpxn=home.account.mpan)) == "E080201"
        assert await user.send(DSP, duis.UpdateInventory(device_id=esme, status="Pending")) == "I0"
        assert await user.send(DSP, duis.UpdateInventory(device_id=home.chf, hub_status="Withdrawn")) == "I0"
        assert await user.statuses(home.chf) == dict.fromkeys(["CHF", "GPF", "GSME", "PPMID"], "Withdrawn")
        assert await user.statuses(esme) == {"ESME": "Pending"}

        assert await user.send(DSP, duis.DecommissionDevice(device_id=split.chf)) == "I0"
        assert (await user.statuses(split.chf))["GPF"] == "Decommissioned"
        assert (await gas.alerts(), await user.send(split.devices["ESME"].id, READ)) == (["N9"], "E5")


async def test_a_device_that_never_joins_is_pending_for_12_months(tmp_path):
    async with migrated(scenario(case("EA", "PPMID")), tmp_path) as run:
        user, [home], new = User(run), run.homes, "06-FF-00-00-00-00-00-01"
        steps = await user.table_6_3(home)
        assert await user.send(DSP, changed(steps["6.3.5"].body, device_id=new, firmware="0000DEAD")) == "E120203"
        assert await user.send(DSP, changed(steps["6.3.5"].body, device_id=new)) == "I0"
        await user.alerts()
        assert (await user.ask(home.chf, changed(steps["6.3.6"].body, device_id=new))).succeeded
        assert (await user.alerts(), await user.statuses(new)) == (["N25"], {"PPMID": "Pending"})
        details = duis.UpdateInventory(device_id=new, details=duis.DeviceDetails(smets_version="SMETS V1.1"))
        assert [await by.send(DSP, details) for by in (User(run, RIVAL), user)] == ["E4", "I0"]
        for days, removed in ((364, 0), (367, 1)):
            await run.advance(days * DAY)
            assert (await upkeep(run))["removed"] == removed
        assert await user.alerts() == ["N8"]


async def test_every_key_that_the_smso_knew_is_replaced_within_7_days_or_is_overdue(tmp_path):
    async with migrated(
        scenario(case("AA", "GSME"), case("CB", count=2), case("EA"), case("DA"), case("AA")), tmp_path
    ) as run:
        busy = run.world.estate.find(run.homes[-1].chf)  # Table A2 has not read the counters of its GPF.
        counters = busy.home.devices[DeviceType.GPF].client_counters
        counters.update(dict.fromkeys(counters, 9_000_000))
        busy.save()

        def fault(place, **faults):
            site = run.world.estate.find(run.homes[place].chf)
            site.home.faults, site.home.devices[DeviceType.ESME].key_changes = Faults(**faults), 0
            site.save()

        def still_known():
            """PrepaymentKeys aside, which G2.44A(a) allows."""
            secrets = [(home, device.secrets) for home in run.homes for device in home.devices.values()]
            keys = [(home, changed(each, prepayment=None, prepayment_wrapper=None).all) for home, each in secrets]
            return [home.chf for home, held in keys if smso_keys(home) & set(held)]

        fault(1, key_change_reply_lost="ESME")
        fault(2, key_change_unanswered="ESME")
        assert len(still_known()) == 12
        await run.advance(7 * DAY)
        with run.records(Party.S1SP) as session:
            [debt] = session.scalars(select(KeyDebt))
        assert (still_known(), debt.device_id) == ([run.homes[2].chf], run.homes[2].devices["ESME"].id)
        await run.advance(7 * DAY + 7 * HOUR)
        [incident] = run.report().incidents
        assert (incident.step, incident.chf, incident.resolved_at) == ("3.14A", run.homes[2].chf, None)
        fault(2)
        await run.advance(8 * DAY)
        assert run.report().incidents[0].resolved_at
        assert (still_known(), run.report().audit) == ([], [])
        assert (await User(run).ask(run.homes[1].devices["ESME"].id, READ)).succeeded
