"""Firmware (SRPD 2.2, 6.1(i), 16.1(e), 18.1(d)(viii); Inventory Procedures 7.3), with no Temporal."""

import asyncio
import dataclasses
import hashlib
from base64 import b64decode, b64encode
from datetime import timedelta

import pytest
from sqlalchemy import func, select

from activities.dsp import gateway
from activities.dsp.client import Client
from activities.duis.requests.firmware import ActivateFirmware, ReadFirmwareVersion
from activities.duis.requests.supply import ReadSupplyStatus
from activities.s1sp.duis import firmware
from activities.s1sp.duis.request_call import RequestCall
from devices.drivers.metering import NO_ARGUMENT
from devices.emulator import device_objects
from devices.protocols import objects
from devices.protocols.ota import OtaImage
from devices.protocols.xdlms import Service
from domain.errors import InputError
from sandbox.world import catalogue
from sandbox.world.catalogue import GAS_SUPPLIER, RIVAL, SUPPLIER
from sandbox.world.firmware import release
from schemas.duis import requests as duis
from schemas.payloads.services import FirmwareJob, TransferTask
from schemas.tabular.tables import write_table
from schemas.user_files.reference import CertifiedProduct
from schemas.xml.parsing import XmlError, parse
from security.certificates import read_certificates
from security.signatures import is_signed, sign_octets
from storage.reference import DCO_PACKAGES
from storage.tables.dsp import RequestRecord
from storage.tables.s1sp import FirmwareImage
from tests.service_desk import DAY, set_faults
from tests.support import NOW, changed, shared
from tests.users import DSP

NEW = "00020000"


def new_release(dcc, device_id, size=20_000):
    return release(dcc.world, device_id, NEW, size, NOW)


def altered(update, **changes):
    image = dataclasses.replace(OtaImage.decode(b64decode(update.encoded_image)), **changes)
    return changed(update, encoded_image=b64encode(image.encode()).decode())


def distribute(dcc, request_id, between_rounds=lambda: None):
    """As a FirmwareUpdate would. Return how many devices ended in each state."""
    job = FirmwareJob(request_id=request_id)
    while (transfers := dcc.call("find_due_transfers", job)).next_at:
        dcc.now = max(dcc.now, transfers.next_at)
        for each in transfers.due:
            dcc.call("send_firmware", TransferTask(request_id=request_id, device_id=each))
        between_rounds()
    dcc.call("end_firmware_update", job)
    return transfers.counts


def upgrade(dcc, device_id):
    made = new_release(dcc, device_id)
    assert dcc.send(DSP, made.update).says == "I0"
    assert distribute(dcc, dcc.last) == {"verified": 1}
    return made


def inventory(dcc, device_id):
    devices = dcc.send(DSP, duis.ReadInventory(device_id=device_id)).xml.iterfind(".//{*}Device")
    fields = ("DeviceStatus", "DeviceFirmwareVersion")
    return {each.findtext("{*}DeviceType"): [each.findtext(f"{{*}}{name}") for name in fields] for each in devices}


def test_the_dccs_own_image_is_read_and_its_signature_verified():
    path = shared("reference/duis/services/11.1_UPDATE_FIRMWARE_REQUEST_DUIS.XML")
    image = OtaImage.decode(duis.Request.read(duis.parse_request(path.read_bytes())).body.octets)
    certificates, _ = read_certificates(shared("reference/duis/certificates"))
    assert sum(is_signed(image.manufacturer_image, image.signature, each.public_key) for each in certificates) == 1
    assert OtaImage.decode(image.encode()) == image


@pytest.mark.parametrize("group", ["AA", "DA", "EA"])
def test_a_hub_and_its_meters_are_upgraded_and_the_inventory_follows(dcc, group):
    home = dcc.home(group, "GSME")
    for device in (home.esme, home.gsme, home.chf):
        assert dcc.ask(device, ActivateFirmware(image_hash="00" * 32))["ASN1Status"] == "noImageHeld"
        made = upgrade(dcc, device)
        [verified] = dcc.letters()
        assert (verified.says, verified["ManufacturerImageHash"]) == ("8F72", made.activate.image_hash)
        assert dcc.ask(device, ActivateFirmware(image_hash="00" * 32))["ASN1Status"] == "hashMismatch"
        assert dcc.ask(device, ReadFirmwareVersion())["FirmwareVersion"] == "00010000"
        assert dcc.ask(device, made.activate)["FirmwareVersion"] == dcc.device(device).model.firmware == NEW
    assert dcc.ask(home.gpf, ReadFirmwareVersion())["FirmwareVersion"] == NEW
    assert (list(inventory(dcc, home.chf).values()), dcc.alerts()) == ([["Commissioned", NEW]] * 4, [])
    with dcc.s1sp.database.read() as s1sp, dcc.dsp.database.read() as dsp:
        assert s1sp.scalar(select(func.count(FirmwareImage.request_id))) == 0
        assert set(dsp.scalars(select(RequestRecord.request).filter_by(variant="11.1"))) == {b""}


def test_a_transfer_resumes_after_silence_and_sends_no_block_that_the_meter_has(dcc, monkeypatch):
    home, blocks, rounds = dcc.home("AA"), [], []
    key = Service.ACTION, objects.IMAGE_BLOCK
    take = device_objects.DEVICE_OBJECTS[key]
    monkeypatch.setitem(device_objects.DEVICE_OBJECTS, key, lambda *given: blocks.append(given[1][0]) or take(*given))
    monkeypatch.setattr(firmware, "SPELL", timedelta(0))

    def fall_silent_for_a_while():
        rounds.append(dcc.now)
        set_faults(dcc.world, home.chf, message_loss=2 <= len(rounds) < 8)

    dcc.send(DSP, new_release(dcc, home.esme).update)
    assert distribute(dcc, dcc.last, fall_silent_for_a_while) == {"verified": 1}
    assert (blocks, dcc.now - NOW) == (list(range(7)), timedelta(minutes=5 + 10 + 20))


def test_a_device_that_stays_silent_is_given_up_and_holds_up_no_other(dcc):
    silent, healthy = dcc.home("AA", faults={"hub_silent_for": "forever"}), dcc.home("AA")
    update = changed(new_release(dcc, silent.esme).update, device_list=f"{silent.esme},{healthy.esme}")
    dcc.send(DSP, update)
    first = dcc.last
    assert dcc.send(DSP, update)["OtherRequestInProgressList"] == update.device_list
    assert distribute(dcc, first) == {"verified": 1, "failed": 1}
    verified, failed = dcc.letters()
    assert (verified.says, failed.says, failed["MeterIDs"]) == ("8F72", "N22", silent.esme)
    assert 5 * DAY <= dcc.now - NOW < 6 * DAY


def test_the_dsp_checks_the_hash_and_lists_the_devices_that_will_not_get_the_image(dcc):
    home, gone, nobody = dcc.home("AA", "GSME", status="split"), dcc.home("AA"), "06-FF-FF-FF-FF-FF-FF-FF"
    update = new_release(dcc, home.esme).update
    refused = (
        changed(update, version="3"),
        altered(update, manufacturer_image=b"x"),
        changed(update, encoded_image="AAAA"),
    )
    assert [dcc.send(DSP, each).says for each in refused] == ["E110101", "E110103", "E110105"]
    dcc.send(DSP, duis.DecommissionDevice(device_id=gone.chf))
    listed = ",".join((home.esme.lower(), home.esme, home.gsme, nobody, home.gpf, gone.chf, home.chf))
    warning = dcc.send(DSP, changed(update, device_list=listed))
    assert (warning.says, warning["InvalidDeviceIDList"]) == ("W110101", f"{home.gsme},{nobody},{home.gpf}")
    assert (warning["NotCommissionedDeviceIDList"], warning["NotApplicableFirmwareDeviceIDList"]) == (
        gone.chf,
        home.chf,
    )
    dcc.switch(home, NOW.date())
    assert (distribute(dcc, dcc.last), dcc.alerts(), dcc.device(home.esme).image) == ({"failed": 1}, ["N22"], None)


def test_the_s1sp_refuses_anothers_signature_and_a_meter_another_makers_image(dcc):
    home = dcc.home("AA")
    update = new_release(dcc, home.esme).update
    content = OtaImage.decode(b64decode(update.encoded_image)).manufacturer_image
    dcc.send(DSP, altered(update, signature=sign_octets(content, dcc.signer(RIVAL).key)))
    assert (distribute(dcc, dcc.last), dcc.alerts(), dcc.device(home.esme).image) == ({"failed": 1}, ["S1FW1"], None)
    dcc.send(DSP, altered(update, manufacturer="0001"))
    assert (distribute(dcc, dcc.last), dcc.alerts()) == ({"failed": 1}, ["8F1C", "N22"])


def test_a_shared_hub_is_its_import_suppliers_to_upgrade_and_the_gas_supplier_is_told(dcc):
    home = dcc.home("AA", "GSME", status="split")
    made = upgrade(dcc, home.chf)
    assert dcc.send(DSP, made.update, GAS_SUPPLIER)["InvalidDeviceIDList"] == home.chf
    assert [dcc.ask(home.chf, made.activate, by).says for by in (GAS_SUPPLIER, SUPPLIER)] == ["E4", "I0"]
    assert dcc.alerts(GAS_SUPPLIER) == ["8F72", "N57"]


def test_a_meter_with_the_dcos_key_activates_only_on_its_authority(dcc, monkeypatch):
    home = dcc.home("EA")
    site = dcc.world.estate.find(home.chf)
    site.home.devices["ESME"].firmware_key = hashlib.sha256(
        dcc.world.reference.lists().published(DCO_PACKAGES)
    ).digest()
    site.save()
    made = upgrade(dcc, home.esme)
    with monkeypatch.context() as patched:
        patched.setattr(RequestCall, "authority_to_activate", lambda call: NO_ARGUMENT)
        assert dcc.ask(home.esme, made.activate)["ASN1Status"] == "activationFailure"
    dcc.load(central_products=write_table(CertifiedProduct, catalogue.certified_products()))
    assert dcc.ask(home.esme, made.activate).says == "S1FW2"
    assert dcc.ask(home.esme, new_release(dcc, home.esme).activate).says == "I0"


def test_an_upgrade_ends_a_suspension(dcc):
    home, products = dcc.home("CB"), catalogue.certified_products()
    dcc.load(central_products=write_table(CertifiedProduct, [each for each in products if each.manufacturer != "F0CB"]))
    dcc.suspend_and_restore()
    assert {home.esme, home.chf} <= {each["DeviceID"] for each in dcc.letters() if each.says == "N28"}
    assert dcc.send(home.esme, ActivateFirmware(image_hash="00" * 32)).says == "E5"
    for device in (home.esme, home.chf):
        assert dcc.send(home.esme, ReadSupplyStatus()).says == "E5"
        assert dcc.ask(device, upgrade(dcc, device).activate).says == "I0"
    assert dcc.alerts() == ["8F72", "N29", "8F72", "N29", "N29"]
    assert [status for status, _ in inventory(dcc, home.chf).values()] == [
        *("Commissioned", "InstalledNotCommissioned", "Commissioned")
    ]
    assert dcc.ask(home.esme, ReadSupplyStatus()).says == "I0"


def test_the_inventory_takes_a_meters_word_for_its_version(dcc):
    home = dcc.home("AA")
    new_release(dcc, home.esme)
    for version, alert in ((NEW, "N49"), ("0000DEAD", "N50")):
        site = dcc.world.estate.find(home.chf)
        site.home.devices["ESME"].model = changed(site.home.devices["ESME"].model, firmware=version)
        site.save()
        assert dcc.ask(home.esme, ReadFirmwareVersion())["FirmwareVersion"] == version
        assert (dcc.alerts(), inventory(dcc, home.esme)["ESME"][1]) == ([alert], version)


async def test_an_image_of_10_mb_gets_through_and_no_other_request_may_be_large(dcc):
    home = dcc.home("DA")
    made = new_release(dcc, home.esme, 10_000_000)
    update = duis.write_request(SUPPLIER.user_id, DSP, 2**40, made.update)
    padded = duis.write_request(SUPPLIER.user_id, home.esme, 2**40, ReadSupplyStatus())
    padded[1].text = " " * 2**16
    async with gateway.serving(dcc.dsp, "127.0.0.1:0") as url:
        client = Client(url, dcc.signer())
        assert b">I0<" in await asyncio.to_thread(client.send, update)
        with pytest.raises(InputError, match="413"):
            await asyncio.to_thread(client.send, padded)
    with pytest.raises(XmlError, match="too large"):
        dcc.post(padded)
    assert distribute(dcc, update.findtext(".//{*}RequestID")) == {"verified": 1}
    assert dcc.ask(home.esme, made.activate)["FirmwareVersion"] == NEW


@pytest.mark.parametrize("start", [b"<a>", b"<!DOCTYPE a><a><FirmwareImage/>"])
def test_the_parsers_limits_are_raised_only_for_an_image_with_no_dtd(start):
    with pytest.raises(XmlError, match="limit"):
        parse(start + b"A" * 11_000_000 + b"</a>")
