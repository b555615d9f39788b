"""A DUIS request that a party has no handler for stops that party's import, and is never a success."""

import subprocess
import sys

import pytest

from activities.dsp import device_requests
from schemas.duis import requests as duis
from tests.support import ROOT, case, scenario
from tests.users import DSP, User, migrated

NEW_REQUEST = """
from schemas.duis import requests as duis

class Unhandled(duis.ReadImportRegisters):
    variant = "4.2"

duis.{kinds} += (Unhandled,)
import {module}
"""


class ReadExportRegisters(duis.Body, tag="ReadInstantaneousExportRegisters"):
    variant, targets = "4.2", duis.ReadImportRegisters.targets


class RequestWanMatrix(duis.Body, tag="RequestWANMatrix"):
    variant, command_variants = "12.1", (8,)


@pytest.mark.parametrize(
    ("module", "kinds"),
    [
        ("activities.dsp.non_device", "NON_DEVICE_REQUESTS"),
        ("activities.dsp.device_requests", "DEVICE_REQUESTS"),
        ("activities.s1sp.duis.service", "DEVICE_REQUESTS"),
    ],
)
def test_a_party_that_lacks_a_handler_cannot_be_imported(module, kinds):
    script = NEW_REQUEST.format(module=module, kinds=kinds)
    run = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert f"MissingHandler: {module} has no handler for 4.2 (Unhandled)" in run.stderr


def test_every_request_that_is_written_is_offered():
    kinds = [each for each in vars(duis).values() if isinstance(each, type) and issubclass(each, duis.Body)]
    written = [each for each in kinds if each.__xml_tag__ and each is not duis.SignedPreCommand]
    assert set(written) == {*duis.DEVICE_REQUESTS, *duis.NON_DEVICE_REQUESTS}


async def test_a_request_with_no_handler_is_refused(tmp_path, monkeypatch):
    for kind in (ReadExportRegisters, RequestWanMatrix):
        monkeypatch.setitem(duis.OFFERED, kind.variant, kind)
    async with migrated(scenario(case("AA")), tmp_path) as run:
        supplier, meter = User(run), run.homes[0].devices["ESME"].id
        assert await supplier.send(DSP, RequestWanMatrix()) == "E56"
        assert await supplier.send(meter, ReadExportRegisters()) == "E56"

        # A DSP that is newer than its S1SP.
        at_the_dsp = device_requests._HANDLERS._handlers
        monkeypatch.setitem(at_the_dsp, ReadExportRegisters, at_the_dsp[duis.ReadImportRegisters])
        answer = await supplier.ask(meter, ReadExportRegisters())
        assert (answer.succeeded, answer.code, answer.s1sp_alert) == (False, "E62", "S1VE56")
