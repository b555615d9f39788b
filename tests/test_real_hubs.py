"""Device profiles, and hubs that are reached at their own address."""

from contextlib import ExitStack, closing

import pytest

from activities.s1sp.activities import S1sp
from activities.s1sp.session.dialling import place_call
from activities.s1sp.session.keyring import Keyring
from devices.drivers.link import DeviceRefusal
from devices.emulator.wan import attend, listen
from devices.profiles import layout_of
from devices.protocols import objects
from domain.devices import Association, DeviceType, Network
from domain.errors import InputError
from sandbox.world import catalogue
from sandbox.world.world import World
from schemas.user_files.profiles import BUILT_IN
from security.channel import Unavailable
from storage.reference_files import load_reference, read_profile
from storage.state_folder import StateFolder
from tests.commands import eventually
from tests.support import NOW, ROOT, case, scenario, services, under_way

EXAMPLE = ROOT / "examples/profile.toml"


async def test_homes_whose_profile_differs_in_everything_are_migrated_once_it_is_loaded(tmp_path):
    profile = read_profile(EXAMPLE)
    assert not profile.logical_devices.items() & BUILT_IN.logical_devices.items()
    assert not profile.clients.items() & BUILT_IN.clients.items()
    (tmp_path / "data/profiles").mkdir(parents=True)
    (tmp_path / "data/profiles/acme.toml").write_bytes(EXAMPLE.read_bytes())
    plot = scenario(case("AA", "GSME", payment="prepayment"), case("EA"), case("BA", name="has no profile"))
    async with under_way(plot, tmp_path) as run:
        assert load_reference(run.world.home, tmp_path / "data") == {"profiles": 1}
        for home in run.homes:
            site = run.world.estate.find(home.chf)
            site.home.own_profile = profile
            site.save()
        report = await run.finish()
        assert run.homes[1].devices[DeviceType.ESME].clock_adjustment_limit == 9
    assert [each.outcome for each in report.installations] == ["commissioned", "commissioned", "rolled-back"]


def test_the_built_in_profile_has_each_object_where_its_constant_says():
    layout = layout_of(BUILT_IN)
    wanted = [each for each in vars(objects).values() if isinstance(each, objects.Member)]
    wanted += [place(each) for place in (objects.key_transfer, objects.invocation_counter) for each in Association]
    assert [layout.meant_by(each) for each in wanted] == wanted


def test_a_profile_for_one_firmware_comes_before_one_for_any(world, tmp_path):
    (tmp_path / "profiles").mkdir()
    for name, firmware in (("any", ""), ("one", ', firmware = "00010000"')):
        models = f'models = [{{ manufacturer = "f0cb", model = "00010100"{firmware} }}]'
        (tmp_path / f"profiles/{name}.toml").write_text(models)
    load_reference(world.home, tmp_path)
    hubs = [catalogue.model("CB", DeviceType.CHF, certified=each) for each in (True, False)]
    hubs.append(catalogue.model("CA", DeviceType.CHF))
    assert [world.reference.lists().profile_for([each]).name for each in hubs] == ["one", "any", "built-in"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("prot = 1", "prot: unknown key"),
        ("clients.Management = 16", "two have the address 16"),
        ("clients.Management = 300", "Give names.Management"),
        ('objects.serial_number.name = "1.2.3"', "not a logical name"),
        ('objects.serial_number.encoding = "long"', "cannot be long"),
        ('objects.serial_number.names.G = "1.2.3.4.5.6"', "only invocation_counter"),
        ('objects.key_transfer.name = "0.0.43.0.0.255"', "are both at 0.0.43.0.0.255"),
        ('objects.firmware_key.name = "0.0.96.1.0.255"', "serial_number and firmware_key"),
        ("objects.reply_to_challenge.class = 70", "always method 1 of class 15"),
    ],
)
def test_a_wrong_profile_is_refused_in_words(tmp_path, text, words):
    (path := tmp_path / "wrong.toml").write_text(text)
    with pytest.raises(InputError, match=words):
        read_profile(path)


async def test_homes_are_migrated_over_tcp_and_tls_with_no_call_on_the_wan(tmp_path):
    (tmp_path / "home").mkdir()
    (tmp_path / "home/settings.toml").write_text('hubs.networks = ["127.0.0.1/32"]')
    with ExitStack() as hubs:
        async with under_way(scenario(case("AA", "GSME"), case("EA")), tmp_path) as run:
            for site in [run.world.estate.find(each.chf) for each in run.homes]:
                address = hubs.enter_context(listen(lambda line, site=site: attend(line, site, run.start)))
                site.home.ip_address, site.home.port = "127.0.0.1", int(address.partition(":")[2])
                site.save()
            report = await run.finish()
            assert [(each.log.first_rung, each.log.messages > 20) for each in run.homes] == [(None, True)] * 2
    assert [(each.outcome, each.controlled_by) for each in report.installations] == [("commissioned", "dcc")] * 2


@pytest.mark.parametrize("address", ["127.0.0.1", "::ffff:127.0.0.1"])
def test_nothing_is_dialled_by_default_or_outside_the_listed_networks(world, monkeypatch, address):
    def call(networks):
        monkeypatch.setenv("SMETS1_HUBS", f'{{"networks": {networks}}}')
        with closing(World(StateFolder(world.home.path))) as same, closing((s1sp := S1sp(services(same))).database):
            place_call(s1sp, ring, Network.DCC, NOW, wake=True).close()

    callers = []
    with listen(callers.append) as hub:
        ring = Keyring(chf="00-00-00-00-00-00-00-01", group="CA", address=address, port=int(hub.partition(":")[2]))
        assert world.home.settings.hubs.networks == ()
        with pytest.raises(Unavailable, match="wan"):
            call("[]")
        with pytest.raises(DeviceRefusal, match=r"hubs\.networks"):
            call('["127.0.0.2/32"]')
        call('["127.0.0.1/32"]')
        assert len(eventually(lambda: callers, 10)) == 1
