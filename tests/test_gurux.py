"""An independent DLMS client talks to our emulated meter."""

import socket
from datetime import UTC, datetime, timedelta

import pytest
from gurux_dlms import GXByteBuffer, GXDLMSException, GXReplyData
from gurux_dlms.enums import Authentication, InterfaceType, Security
from gurux_dlms.objects import GXDLMSClock, GXDLMSData, GXDLMSProfileGeneric, GXDLMSRegister
from gurux_dlms.secure import GXDLMSSecureClient

from devices.emulator.meter import Meter
from domain.devices import DeviceType
from sandbox import live
from tests.support import add_home


@pytest.fixture
def meter(world):
    site = world.estate.find(add_home(world, "AA")[0].chf)  # While we hold it, the emulator uses this very home.
    home = site.home
    with live.expose(world, home.chf, 0) as exposed, socket.create_connection((exposed.host, exposed.port), 10) as line:
        offered = {each.association: each for each in exposed.associations if each.device == "ESME"}
        yield home.devices[DeviceType.ESME], offered, line


def exchange(client, line, messages):
    reply = GXReplyData()
    for message in messages:
        line.sendall(bytes(message))
        received = GXByteBuffer()
        while not received.size or not client.getData(received, reply):
            received.set(line.recv(4096))
    return reply


def associate(offer, line, encryption_key=None):
    authentication = Authentication.HIGH_GMAC if offer.encryption_key else Authentication.NONE
    client = GXDLMSSecureClient(True, offer.client, offer.server, authentication, None, InterfaceType.WRAPPER)
    if offer.encryption_key:
        client.ciphering.security = Security.AUTHENTICATION_ENCRYPTION
        client.ciphering.systemTitle = b"GURUX123"
        client.ciphering.authenticationKey = bytes.fromhex(offer.authentication_key)
        client.ciphering.blockCipherKey = bytes.fromhex(encryption_key or offer.encryption_key)
        client.ciphering.invocationCounter = offer.next_invocation_counter
    client.parseAareResponse(exchange(client, line, client.aarqRequest()).data)
    if offer.encryption_key:
        client.parseApplicationAssociationResponse(
            exchange(client, line, client.getApplicationAssociationRequest()).data
        )
    return client


def read(client, line, thing):
    return exchange(client, line, client.read(thing, 2)).value


def test_gurux_reads_the_public_association(meter):
    esme, offered, line = meter
    client = associate(offered["Public"], line)
    assert bytes(read(client, line, GXDLMSData("0.0.42.0.0.255"))).hex("-").upper() == esme.id


def test_gurux_associates_with_hls_gmac_and_reads_the_meter(meter):
    esme, offered, line = meter
    client = associate(offered["DataCollection"], line)
    assert bytes(read(client, line, GXDLMSData("0.0.96.1.0.255"))).decode() == esme.serial
    assert read(client, line, GXDLMSRegister("1.0.1.8.0.255")) == esme.energy


def test_gurux_reads_the_daily_log_by_range(meter):
    esme, offered, line = meter
    client, log = associate(offered["DataCollection"], line), GXDLMSProfileGeneric("1.0.99.2.0.255")
    log.sortObject = GXDLMSClock()
    noon = datetime.now(UTC).replace(hour=12, minute=0, second=0, microsecond=0)
    rows = exchange(client, line, client.readRowsByRange(log, noon - timedelta(days=5), noon - timedelta(days=2))).value
    midnights = (int((noon - timedelta(days=days, hours=12)).timestamp()) for days in (4, 3, 2))
    assert [register for _, register in rows] == [Meter(esme, noon).register_at(each) for each in midnights]


def test_gurux_is_refused_with_a_wrong_key(meter):
    _, offered, line = meter
    with pytest.raises(GXDLMSException):
        associate(offered["Management"], line, encryption_key="00" * 16)
