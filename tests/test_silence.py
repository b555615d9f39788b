"""No lost or garbled message applies a change twice or loses a key, and a hub that drops out is waited for."""

import itertools
from contextlib import ExitStack

import pytest
from sqlalchemy import delete

from activities.s1sp.migration import appendix_a
from activities.s1sp.session.home_session import stored_as
from devices.drivers import operations
from devices.drivers.link import Link, Silence
from devices.emulator import cosem, wan
from devices.protocols.utrn import make_utrn
from devices.protocols.xdlms import AccessResult, Response
from domain.devices import DeviceType
from domain.parties import Party
from sandbox.audit.comparison import audit
from sandbox.audit.custody import KeyStores
from sandbox.rehearsal import surprises
from storage.tables.control_centre import IncidentRow
from tests.bench import Bench
from tests.crashes import Boundaries, Snapshot, hubs_at_rest, lost_keys
from tests.support import HOUR, Around, case, play, scenario, under_way
from tests.test_crash_points import DONE, plain


@pytest.mark.parametrize("habits", [[], ["small-blocks", "counter-jumps"]], ids=["plain", "with habits"])
def test_a_top_up_is_applied_once_whichever_message_is_lost_or_garbled(world, habits):
    bench = Bench(world, "AA", payment="prepayment", faults={"habits": habits})
    esme, made = bench.esme, 0
    for spoil in (lambda apdu: None, lambda apdu: apdu[:-1]):
        for place in itertools.count(1):
            session, made = bench.session(), made + 1
            bench.meddling(lambda number, apdu: spoil(apdu) if number == place else apdu)  # noqa: B023
            assert operations.add_credit(session, make_utrn(esme.secrets.prepayment, esme.utrn_meter_id, 100, made))
            assert esme.balance == 100 * made
            was_spoilt = len(bench.messages) >= place
            bench.meddling(lambda number, apdu: apdu)
            if not was_spoilt:
                break
        assert place > 2


class Noise:
    """Spoils the chosen message: loses it on the way out, loses its answer, or garbles the answer to an ACTION."""

    def __init__(self, monkeypatch):
        self.how, self.left, exchange = None, 0, Link.exchange

        def exchanging(link, client, server, apdu):
            self.left -= self.how != "garbled" or self._is_a_change(apdu)
            if self.left or self.how is None:
                return exchange(link, client, server, apdu)
            how, self.how = self.how, None
            answer = b"" if how == "request lost" else exchange(link, client, server, apdu)
            if how == "garbled":
                return answer[:-1]
            link.close()
            raise Silence("the device did not answer")

        monkeypatch.setattr(Link, "exchange", exchanging)

    @staticmethod
    def _is_a_change(apdu):
        """An ACTION of any length but that of the reply to a challenge."""
        return apdu[0] in (0xC3, 0xCB) and len(apdu) != 51


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("group", "devices", "changes"),
    [("AA", (), {"CHF": 1, "ESME": 1}), ("EA", (), {"ESME": 2}), ("DA", ("GSME",), {"ESME": 1, "GSME": 1})],
)
async def test_keys_change_once_whichever_message_is_lost_or_garbled(group, devices, changes, tmp_path, monkeypatch):
    """But for a rotation whose answer is spoilt, which step 06 of Tables C5 and C6 follows with another."""
    boundaries, noise, trials, faults = Boundaries(monkeypatch), Noise(monkeypatch), [], []

    async def hook(info, work):
        if info.activity_type != "secure_devices":
            return await work()
        await hubs_at_rest(run.world)
        start, undisturbed = Snapshot(run.world, boundaries), await work()
        for how in ("request lost", "answer lost", "garbled"):
            for place in itertools.count(1):
                await hubs_at_rest(run.world)
                start.restore()
                noise.how, noise.left = how, place
                result = await work()
                if noise.how:
                    break
                made = {kind: each.key_changes for kind, each in run.homes[0].devices.items() if each.key_changes}
                again = group == "DA" and how != "request lost" and sum(made.values()) == len(changes) + 1
                trials.append(how)
                if lost_keys(run.world) or plain(result) != plain(undisturbed) or not (made == changes or again):
                    faults.append((how, place, made, result))
        noise.how = None
        return result

    async with under_way(scenario(case(group, *devices)), tmp_path, Around(hook)) as run:
        [home] = (await run.finish()).installations
    assert (faults, boundaries.reused, home.outcome) == ([], [], "commissioned")
    assert trials.count("garbled") == 2
    assert trials.count("request lost") == trials.count("answer lost") >= 4


async def test_a_hub_that_drops_out_in_mid_table_is_waited_for_and_resumed_at_that_step(tmp_path, monkeypatch):
    proved, prove, ring, calls_to_ignore = [], appendix_a._prove_keys, wan._ring, []

    @stored_as("_prove_keys")
    def _prove_keys(visit, kind, association):
        proved.append((kind, association))
        if len(proved) == 3:
            visit.hang_up()
            calls_to_ignore.extend(range(9))
        prove(visit, kind, association)

    def ringing(home, call):
        return b"" if calls_to_ignore and calls_to_ignore.pop() >= 0 else ring(home, call)

    monkeypatch.setattr(appendix_a, "_prove_keys", _prove_keys)
    monkeypatch.setattr(wan, "_ring", ringing)
    async with under_way(scenario(case("AA", "GSME", expect=DONE)), tmp_path) as run:
        [home] = (await run.finish()).installations
    assert (home.outcome, list(home.failed_steps), calls_to_ignore) == ("commissioned", [], [])
    assert proved[2] == proved[3]
    assert len(proved) == len(set(proved)) + 1 == 10


def answer_key_changes(monkeypatch, status, times):
    """Once it has taken its first, each device gives this answer to so many."""
    change_keys, answers = cosem.Objects._change_keys, [Response(status)] * times

    def answering(self, change):
        if self._device.key_changes == 1 and answers:
            return answers.pop()
        return change_keys(self, change)

    monkeypatch.setattr(cosem.Objects, "_change_keys", answering)


async def test_a_meter_that_is_busy_after_taking_its_master_key_is_asked_again_later(tmp_path, monkeypatch):
    answer_key_changes(monkeypatch, AccessResult.TEMPORARY_FAILURE, times=18)
    plot = scenario(case("EA", faults={"key_change_reply_lost": "ESME"}, expect={"outcome": "commissioned"}))
    assert (await play(plot, tmp_path)).incidents == []


@pytest.mark.parametrize("status", [AccessResult.DENIED, AccessResult.OTHER_REASON], ids=lambda each: each.name)
async def test_no_refusal_discards_a_master_key_whose_reply_was_lost(status, tmp_path, monkeypatch):
    answer_key_changes(monkeypatch, status, times=100)
    async with under_way(scenario(case("EA", faults={"key_change_reply_lost": "ESME"})), tmp_path) as run:
        await run.stage.let_time_skip(run.days)
        await run.stage.wait_for(run.days)
        [incident] = run.stage.report().incidents
        assert "is in doubt at" in incident.summary
        assert lost_keys(run.world) == []


async def test_busy_meters_on_a_poor_line_are_migrated(tmp_path):
    faults, done = {"message_loss": 0.05, "habits": ["busy"]}, {"outcome": "commissioned"}
    plot = scenario(*(case(group, "GSME", count=2, faults=faults, expect=done) for group in ("AA", "EA", "DA")))
    assert (await play(plot, tmp_path)).incidents == []


def lose_hubs_once_their_gas_meters_rotate(monkeypatch):
    ring = wan._ring

    def ringing(home, call):
        return b"" if home.devices[DeviceType.GSME].key_changes else ring(home, call)

    monkeypatch.setattr(wan, "_ring", ringing)


async def test_a_gas_meter_that_is_handed_back_with_a_rotation_in_doubt_raises_an_incident(tmp_path, monkeypatch):
    lose_hubs_once_their_gas_meters_rotate(monkeypatch)
    back = {"outcome": "rolled-back", "failed_steps": ["16.10.1.GT04"]}
    plot = scenario(
        case("DA", "GSME", name="rotated", faults={"key_change_reply_lost": "GSME"}, expect=back),
        case("DA", "GSME", name="ignored", faults={"key_change_unanswered": "GSME"}, expect=back),
    )
    async with under_way(plot, tmp_path) as run:
        report = await run.finish()
        rotated, ignored = (home.chf for home in run.homes)
        with ExitStack() as stack:
            stores = KeyStores(run.world.home, stack)
            assert stores.keyring(rotated).has_pending_key
            assert stores.keyring(ignored) is None
        assert list(surprises(plot, report)) == []
        [incident] = report.incidents
        assert incident.summary.startswith(f"{rotated} is in doubt at")
        with run.records(Party.CONTROL_CENTRE) as session:
            session.execute(delete(IncidentRow))
        assert [each.problem for each in audit(run.world).differences] == [
            "the GSME has a key that is not held by smso"
        ]


async def test_a_gas_meter_that_was_handed_back_with_our_key_is_secured_by_a_new_migration(tmp_path, monkeypatch):
    async with under_way(scenario(case("DA", "GSME", faults={"key_change_reply_lost": "GSME"})), tmp_path) as run:
        with monkeypatch.context() as patch:
            lose_hubs_once_their_gas_meters_rotate(patch)
            await run.advance(HOUR)
            assert (await run.wait()).installations[0].outcome == "rolled-back"
        [path] = run.stage.paperwork.authorisations
        await run.client.execute_workflow("Authorisation", {"file": str(path)}, id="again", task_queue="smets1")
        assert (await run.wait()).installations[0].outcome == "commissioned"
