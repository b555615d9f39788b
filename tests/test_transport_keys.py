"""Transport keys have dates and groups, and may overlap (TMAD 5.1(a), 5.15(a), 5.23(a))."""

from contextlib import closing
from datetime import timedelta

import pytest
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from sqlalchemy import select

from activities.dco.activities import Dco
from activities.s1sp.activities import S1sp
from devices.emulator import handover
from domain.errors import InputError
from operations.doctor.keys import KeyChecks
from sandbox import rehearsal
from sandbox.processes import runtime, servers
from sandbox.world.world import World
from security.custody import private_pem
from storage.reference_files import load_reference
from storage.state_folder import StateFolder
from storage.tables.s1sp import KeyDebt
from tests.support import HOUR, NOW, Run, case, changed, scenario
from tests.test_receiving import file_set, receive  # noqa: F401 - a fixture

DAY = timedelta(days=1)
HOLDERS = ("s1sp", "dco")


def publish(world, holder, suffix, held=True):
    key = rsa.generate_private_key(65537, 2048)
    if held:
        world.home.keys(holder).write(f"transport{suffix}.pem", private_pem(key))
    public = key.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)
    (world.home.path / f"reference/published/{holder}-transport{suffix}.pem").write_bytes(public)


def give_dates(world, *periods, today=NOW):
    """For both holders. Each is the end of a key's name, its first and last days counted from today, and its groups."""
    rows = (
        f"{holder}-transport{suffix},{today + first * DAY:%F},{today + last * DAY:%F},{' '.join(groups)}\n"
        for suffix, first, last, *groups in periods
        for holder in HOLDERS
    )
    (world.home.path / "reference/transport-keys.csv").write_text("key,first_day,last_day,groups\n" + "".join(rows))
    load_reference(world.home, world.home.path / "reference")


@pytest.fixture(scope="module", autouse=True)
def _more_keys(world):
    for holder in HOLDERS:
        publish(world, holder, "-next")
        publish(world, holder, "-lost", held=False)


@pytest.fixture
def verdicts(world, receive):  # noqa: F811
    def of(suffix, group="AA", day=0):
        """The S1SP's and the DCO's, on an MEF that is encrypted for these keys."""
        file = file_set(world, group)["MEF"]
        keys = [world.reference.lists().rsa_key(f"{holder}-transport{suffix}") for holder in HOLDERS]
        entry = handover.encrypted_entry(world.estate.find(file.installations[0].chf).home, *keys)
        return tuple(receive(kind, changed(file, installations=(entry,)), when=NOW + day * DAY) for kind in (S1sp, Dco))

    return of


TAKEN, REFUSED = (None, None), ("5.23(a)", "5.15(a)")


def test_either_key_is_taken_while_they_overlap_and_neither_outside_its_own_days(world, verdicts):
    give_dates(world, ("", -9, 2), ("-next", 1, 90))
    assert [verdicts("", day=day) for day in (1, 2, 3)] == [TAKEN, TAKEN, REFUSED]
    assert [verdicts("-next", day=day) for day in (0, 1, 3)] == [REFUSED, TAKEN, TAKEN]
    keys = world.reference.lists().transport_keys("dco-transport")
    chosen = [keys.current("AA", (NOW + day * DAY).date()) for day in (0, 1)]
    assert chosen == [keys.keys["dco-transport"], keys.keys["dco-transport-next"]]
    with pytest.raises(InputError, match="has no dco-transport key for"):
        keys.current("AA", (NOW + 91 * DAY).date())


def test_a_key_for_some_groups_is_theirs_alone(world, verdicts):
    give_dates(world, ("-next", -9, 90, "BA", "CA"))
    assert [verdicts("-next", "BA"), verdicts("-next", "AA"), verdicts("", "AA")] == [TAKEN, REFUSED, TAKEN]
    keys = world.reference.lists().transport_keys("s1sp-transport")
    assert [keys.current_period(each, NOW.date()).key for each in ("AA", "CA")] == [
        "s1sp-transport",
        "s1sp-transport-next",
    ]


def test_a_key_that_is_taken_off_the_list_is_refused_though_it_is_still_held(world, verdicts):
    give_dates(world, ("", -9, 90))
    assert verdicts("-next") == REFUSED


@pytest.mark.parametrize(
    ("period", "said"), [(("-none", 0, 1), "there is no published/"), (("-next", 1, 0), "before first_day")]
)
def test_a_list_that_makes_no_sense_is_not_loaded(world, period, said):
    with pytest.raises(InputError, match=said):
        give_dates(world, period)
    (world.home.path / "reference/transport-keys.csv").unlink()


@pytest.mark.parametrize(
    ("periods", "status", "said"),
    [
        ([("", -9, 5), ("-next", 6, 90)], "ok", "dco-transport is current for AA, BA, CA, CB, DA, EA, EB, until"),
        ([("-next", 0, 90, "DA")], "ok", "with no end. dco-transport-next is current for DA, until"),
        ([("", -9, 5), ("-next", 7, 90)], "warning", f"No key may be used after {NOW + 5 * DAY:%F}"),
        ([("", -9, -1), ("-next", 0, 90, "AA", "BA", "CA", "CB", "DA")], "fault", "used today for EA, EB"),
        ([("-lost", 0, 90)], "fault", "published/dco-transport-lost.pem is not here"),
        ([("-lost", 1, 90)], "warning", f"encrypted for it from {NOW + DAY:%F}"),
        ([("-lost", -9, -1)], "warning", "master keys that came by"),
    ],
)
def test_the_doctor_says_which_is_current_when_they_run_out_and_which_is_not_held(world, periods, status, said):
    give_dates(world, *periods)
    findings = {each.subject: each for each in KeyChecks(world.home, "dco", world.reference.lists(), NOW).run()}
    assert findings["dco/transport.pem"].status == status
    assert said in findings["dco/transport.pem"].detail
    assert findings["dco/transport-next.pem"].status == "ok"


async def test_a_home_whose_keys_run_out_between_its_mef_and_its_securing_is_migrated_and_renewed(tmp_path):
    day = NOW + (35 - NOW.weekday()) * DAY
    plot = scenario(*(case(each, faults={"hub_silent_for": "25h"}) for each in ("AA", "EA")))
    with closing(World.create(StateFolder(tmp_path), NOW, seed=1)) as world:
        for holder in HOLDERS:
            publish(world, holder, "-next")
        give_dates(world, ("", -90, 0), ("-next", 1, 90), today=day)
        paperwork = world.populate(plot, day.date(), NOW)
        async with servers.start(servers.ServerKind.TEST, world.home) as server, runtime.running(world, server):
            stage = rehearsal.RunningWorld(world, server, day.date(), paperwork)
            run = Run(stage, *await stage.book())
            await run.advance(23 * HOUR)
            assert [(each.outcome, each.cutover_attempts) for each in stage.report().installations] == [(None, 1)] * 2
            await run.advance(130 * HOUR)
            report = await run.wait()
            assert ([each.outcome for each in report.installations], report.incidents) == (["commissioned"] * 2, [])
            with run.records("s1sp") as session:
                assert session.scalars(select(KeyDebt)).all() == []
