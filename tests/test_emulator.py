"""The emulated devices are real peers: they refuse what a device would refuse."""

import ssl
from contextlib import ExitStack, closing, suppress
from datetime import timedelta
from functools import partial
from itertools import count

import pytest
from hypothesis import given
from hypothesis import strategies as st

from devices.drivers import operations
from devices.drivers.dlms import DlmsSession, Security
from devices.drivers.link import DeviceRefusal, Link, NotAdmitted, Silence
from devices.emulator.estate import Estate
from devices.emulator.hub import HubConnection
from devices.emulator.wan import listen, put_through
from devices.protocols import acse, objects, sua, xdlms
from devices.protocols.ciphering import wrap_key
from devices.protocols.objects import KeyId
from devices.protocols.octets import ProtocolError
from devices.protocols.utrn import make_utrn
from devices.protocols.wan import Call
from devices.protocols.wrapper import Frame
from domain.devices import Association, DeviceType, Network
from domain.parties import Party
from sandbox.world.pki import new_private_key, tls_identity
from security.custody import TLS_KEY
from security.encryption import new_key
from tests.support import HOUR, NOW, add_home, changed

ESME, MANAGEMENT, COLLECTION = DeviceType.ESME, Association.MANAGEMENT, Association.DATA_COLLECTION


@pytest.fixture
def dial(world):
    with ExitStack() as stack:
        wan = stack.enter_context(listen(partial(put_through, world.estate)))

        def call(home, network=Network.SMSO):
            return stack.enter_context(closing(Link.dial([wan], Call(address=home.imsi, network=network, time=NOW))))

        yield call


def associate(link, home, association, keys=None, first=100_000):
    keys = keys or home.account.secrets[ESME].associations[association]
    return DlmsSession(link, ESME, association, Security(keys, b"12345678", count(first).__next__))


def test_a_hub_answers_only_the_network_that_its_sim_is_on(world, dial):
    home, _ = add_home(world, "AA")
    assert dial(home, Network.SMSO).open
    with pytest.raises(Silence):
        dial(home, Network.DCC)


@pytest.mark.parametrize("wrong", ["authentication", "encryption"])
def test_an_association_needs_both_its_keys(world, dial, wrong):
    home, _ = add_home(world, "AA")
    keys = changed(home.account.secrets[ESME].associations[MANAGEMENT], **{wrong: new_key()})
    with pytest.raises(DeviceRefusal):
        associate(dial(home), home, MANAGEMENT, keys)


def test_a_replayed_invocation_counter_is_refused(world, dial):
    home, _ = add_home(world, "AA")
    associate(dial(home), home, MANAGEMENT).close()
    with pytest.raises(DeviceRefusal):
        associate(dial(home), home, MANAGEMENT)
    associate(dial(home), home, MANAGEMENT, first=200_000).close()


def test_the_public_association_shows_no_private_data_and_changes_nothing(world, dial):
    home, _ = add_home(world, "AA")
    session = DlmsSession(dial(home), ESME, Association.PUBLIC, None)
    with pytest.raises(DeviceRefusal):
        session.get(objects.ENERGY_IMPORTED)
    with pytest.raises(DeviceRefusal):
        session.set(objects.CLOCK_ADJUSTMENT_LIMIT, 1)


def test_a_key_changes_only_under_the_master_key_and_is_kept_across_a_restart(world, dial):
    home, _ = add_home(world, "AA")
    key, master = new_key(), home.account.secrets[ESME].master
    with pytest.raises(DeviceRefusal):
        operations.transfer_keys(
            associate(dial(home), home, COLLECTION), COLLECTION, {KeyId.ENCRYPTION: wrap_key(key, master)}
        )
    session = associate(dial(home), home, MANAGEMENT)
    with pytest.raises(DeviceRefusal):
        operations.transfer_keys(session, COLLECTION, {KeyId.ENCRYPTION: wrap_key(key, new_key())})
    operations.transfer_keys(session, COLLECTION, {KeyId.ENCRYPTION: wrap_key(key, master)})
    restarted = Estate(world.estate.database.path)
    assert restarted.find(home.chf).home.devices[ESME].secrets.associations[COLLECTION].encryption == key
    restarted.database.close()


def test_a_meter_accepts_its_own_utrn_once(world, dial):
    home, _ = add_home(world, "AA", payment="prepayment")
    esme, session = home.devices[ESME], associate(dial(home), home, MANAGEMENT)
    utrn = make_utrn(esme.secrets.prepayment, esme.utrn_meter_id, 500, 1)
    assert not operations.add_credit(session, make_utrn(esme.secrets.prepayment, "another", 500, 1))
    assert not operations.add_credit(session, "9" + utrn[1:])
    assert [operations.add_credit(session, utrn) for _ in range(2)] == [True, False]
    assert world.estate.find(home.chf).home.devices[ESME].balance == 500


def test_a_single_use_authorisation_works_once_and_expires(world, dial):
    home, _ = add_home(world, "DA")
    esme, dco = home.devices[ESME], new_private_key()
    session, first_key = DlmsSession(dial(home), ESME, Association.PUBLIC, None), esme.secrets.sua
    for refused in (
        sua.Instruction.fresh(esme.serial, sua.point(dco), NOW - timedelta(seconds=2)).authorise(first_key),
        sua.Instruction.fresh("another", sua.point(dco), NOW + HOUR).authorise(first_key),
        sua.Instruction.fresh(esme.serial, sua.point(dco), NOW + HOUR).authorise(new_key()),
    ):
        with pytest.raises(DeviceRefusal):
            operations.rotate_sua_key(session, refused)
    instruction = sua.Instruction.fresh(esme.serial, sua.point(dco), NOW + HOUR)
    shown = operations.rotate_sua_key(session, instruction.authorise(first_key))
    agreed = sua.agree(dco, shown.public_key, esme.serial)
    assert agreed == world.estate.find(home.chf).home.devices[ESME].secrets.sua != first_key
    for key in (first_key, agreed):
        with pytest.raises(DeviceRefusal):
            operations.rotate_sua_key(session, instruction.authorise(key))


def test_tls_needs_the_device_certificate_and_a_hub_that_trusts_us(world, dial):
    home, _ = add_home(world, "EA")
    ours, site = world.home.keys(Party.S1SP).path / TLS_KEY, world.estate.find(home.chf)
    with pytest.raises((NotAdmitted, Silence)):
        dial(home).start_tls(ours, home.tls.certificate)
    site.home.tls.operator_certificate = ssl.PEM_cert_to_DER_cert(
        world.reference.lists().published("s1sp-tls").decode()
    )
    with pytest.raises(DeviceRefusal) as raised:
        dial(home).start_tls(ours, tls_identity(home.chf, NOW).certificate.der)
    assert raised.type is not NotAdmitted
    (link := dial(home)).start_tls(ours, home.tls.certificate)
    assert operations.read_device_id(DlmsSession(link, ESME, Association.G, None)) == home.devices[ESME].id


@pytest.fixture(scope="module")
def site(world):
    return world.estate.find(add_home(world, "DA")[0].chf)


@given(tag=st.sampled_from([0x60, 0x61, 0xC0, 0xC1, 0xC3, 0xC4, 0xC8]), rest=st.binary(max_size=40))
def test_any_bytes_get_an_answer_or_our_own_error(site, tag, rest):
    hub, apdu = HubConnection(site, NOW), bytes([tag]) + rest
    hub.answer(Frame(16, 2, acse.AssociationRequest(acse.INITIATE_REQUEST).encode()))
    assert hub.answer(Frame(16, 2, apdu)).apdu
    with suppress(ProtocolError):
        acse.AssociationResponse.decode(apdu)
    with suppress(ProtocolError):
        xdlms.Response.decode(apdu, xdlms.Request(xdlms.Service.GET, objects.WHITELIST))
