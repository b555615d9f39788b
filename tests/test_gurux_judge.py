"""An independent DLMS library reads what our client sends, and builds answers that it must read."""

import re

import pytest
from gurux_dlms import GXByteBuffer, GXDLMSTranslator
from gurux_dlms.AesGcmParameter import AesGcmParameter
from gurux_dlms.enums import AccessMode, DataType, InterfaceType, SourceDiagnostic
from gurux_dlms.enums import Security as Protection
from gurux_dlms.GXCiphering import GXCiphering
from gurux_dlms.GXDLMSLNCommandHandler import GXDLMSLNCommandHandler
from gurux_dlms.GXDLMSServer import GXDLMSServer
from gurux_dlms.objects import GXDLMSData
from gurux_dlms.secure import GXDLMSSecureClient
from lxml import etree

from devices.drivers import operations
from devices.drivers.dlms import DlmsSession
from devices.protocols import acse, ciphering, objects
from devices.protocols.objects import KeyId
from domain.devices import Association, DeviceType
from domain.identifiers import eui64_to_bytes
from schemas.user_files.profiles import Profile
from security.encryption import new_key
from tests.bench import TITLE, Bench, Line
from tests.test_dlms import saying

MANAGEMENT = Association.MANAGEMENT


def translated(apdu, keys=None):
    translator = GXDLMSTranslator()
    if keys:
        translator.comments, translator.systemTitle = True, TITLE
        translator.security = Protection.AUTHENTICATION_ENCRYPTION
        translator.blockCipherKey, translator.authenticationKey = keys.encryption, keys.authentication
    return translator.pduToXml(GXByteBuffer(apdu))


def decrypted(apdu, keys):
    parameters = AesGcmParameter(0, TITLE, keys.encryption, keys.authentication)
    return bytes(GXCiphering.decrypt(GXDLMSSecureClient(True).settings, parameters, GXByteBuffer(apdu)))


def values(apdu, tag):
    return [each.get("Value") for each in etree.fromstring(translated(apdu)).iter(tag)]


def built(xml):
    return bytes(GXDLMSTranslator().xmlToPdu(xml).array())


@pytest.mark.parametrize("general", [False, True], ids=["service-specific", "general-glo"])
def test_gurux_deciphers_and_decodes_each_kind_of_message_that_we_send(world, general):
    bench = Bench(world, "AA", faults={"habits": ["small-blocks"]})
    bench.home.own_profile = Profile.model_validate({"general_ciphering": general})
    keys, master, key = bench.esme.secrets.associations[MANAGEMENT], bench.esme.secrets.master, new_key()
    session = bench.session()
    operations.read_text(session, objects.SERIAL_NUMBER)
    session.set(objects.CLOCK_ADJUSTMENT_LIMIT, 9)
    session.set(objects.FIRMWARE_KEY, bytes(range(100)))
    operations.transfer_keys(session, Association.FIRMWARE, {KeyId.ENCRYPTION: ciphering.wrap_key(key, master)})
    operations.transfer_keys(session, Association.FIRMWARE, dict.fromkeys(KeyId, ciphering.wrap_key(key, master)))
    session.close()

    request, *ciphered, release = bench.messages[::2]
    for words in ("LN_WITH_CIPHERING", "HighGmac", TITLE.hex(), "BlockTransferWithAction", 'PduSize Value="1000"'):
        assert words in translated(request, keys)
    assert values(release, "Reason") == ["Normal"]
    assert {each[0] for each in ciphered} == ({0xDB} if general else {0xC8, 0xC9, 0xCB})
    plain = [decrypted(each, keys) for each in ciphered]
    assert plain == [apdu for is_ours, apdu in bench.clear if is_ours][1:-1]

    # Its translator has no ACTION in blocks. Those have the layout of a SET's, less the octet for selective access.
    reply, get, get_next, set_whole, *set_blocks, transfer, first, last = [e for e in plain if e[:2] != b"\xc3\x02"]
    assert (values(reply, "InstanceId"), values(reply, "MethodId")) == (["0000280000FF"], ["01"])
    assert (values(get, "InstanceId"), values(get_next, "BlockNumber")) == (["0000600100FF"], ["00000001"])
    assert values(set_whole, "UInt32") == ["00000009"]
    assert [values(each, "LastBlock") for each in set_blocks] == [["00"], ["01"]]
    assert bytes.fromhex("".join(values(each, "RawData")[0] for each in set_blocks)) == bytes([9, 100, *range(100)])
    assert (values(transfer, "ClassId"), values(transfer, "Enum")) == (["0040"], ["00"])
    [wrapped] = values(transfer, "OctetString")
    assert bytes(GXDLMSSecureClient.encrypt(master, bytearray(key))) == bytes.fromhex(wrapped)
    as_sets = (b"\xc1\x02" + first[2:12] + b"\x00" + first[12:], b"\xc1\x03" + last[2:])
    joined = bytes.fromhex("".join(values(each, "RawData")[0] for each in as_sets))
    assert re.findall(r'OctetString Value="(\w+)"', GXDLMSTranslator().dataToXml(GXByteBuffer(joined))) == [wrapped] * 3


def answer_with(data):
    head = '<InvokeIdAndPriority Value="41" />'
    return built(
        f"<GetResponse><GetResponseNormal>{head}<Result><Data>{data}</Data></Result></GetResponseNormal></GetResponse>"
    )


@pytest.mark.parametrize(
    ("data", "value"),
    [
        ('<Int8 Value="FE" />', -2),
        ('<Int16 Value="0102" />', 258),
        ('<UInt64 Value="0000000100000000" />', 2**32),
        ('<String Value="E123" />', b"E123"),
        ('<Structure Qty="02"><Enum Value="1E" /><OctetString Value="AABB" /></Structure>', (30, b"\xaa\xbb")),
        ('<Array Qty="02"><UInt8 Value="01" /><UInt16 Value="0002" /></Array>', [1, 2]),
    ],
)
def test_we_read_the_answers_that_gurux_builds(data, value):
    assert saying(answer_with(data).hex())[0].get(objects.SERIAL_NUMBER) == value


def test_we_join_the_blocks_that_gurux_builds():
    def block(number, raw):
        place = f'<LastBlock Value="{number - 1:02}" /><BlockNumber Value="{number:08}" />'
        body = f'<InvokeIdAndPriority Value="C1" /><Result>{place}<Result><RawData Value="{raw}" /></Result></Result>'
        return built(f"<GetResponse><GetResponsewithDataBlock>{body}</GetResponsewithDataBlock></GetResponse>").hex()

    assert saying(block(1, "090341"), block(2, "4243"))[0].get(objects.SERIAL_NUMBER) == b"ABC"


@pytest.mark.parametrize("tag", [0xCC, 0xDB], ids=["service-specific", "general-glo"])
def test_we_decipher_the_answers_that_gurux_ciphers(world, tag):
    bench = Bench(world, "AA")
    session, keys = bench.session(), bench.home.devices[DeviceType.ESME].secrets.associations[MANAGEMENT]
    parameters = AesGcmParameter(tag, eui64_to_bytes(bench.esme.id), keys.encryption, keys.authentication)
    parameters.security, parameters.invocationCounter = Protection.AUTHENTICATION_ENCRYPTION, 1_000_000
    theirs = bytes(GXCiphering.encrypt(parameters, answer_with('<String Value="from gurux" />')))
    bench.meddling(lambda number, apdu: theirs if number == 2 else apdu)
    assert (theirs[0], operations.read_text(session, objects.SERIAL_NUMBER)) == (tag, "from gurux")


class GuruxMeter(GXDLMSServer):
    """Its own `initialize` and `handleRequest` raise errors, so each APDU is given straight to its handler."""

    def answer(self, client, server, apdu):
        self.replyData.clear()
        if apdu[0] == acse.AARQ:
            self.handleAarqRequest(GXByteBuffer(apdu), None)
        else:
            GXDLMSLNCommandHandler.handleGetRequest(self.settings, self, GXByteBuffer(apdu[1:]), self.replyData, None)
        return [bytes(self.replyData.array())]

    def onValidateAuthentication(self, authentication, password):
        return SourceDiagnostic.NONE

    def onGetAttributeAccess(self, asked):
        return AccessMode.READ

    def notifyRead(self):
        """It calls this, and does not define it."""

    def onPostRead(self):
        """It calls this with no argument."""


def test_we_associate_with_guruxs_server_and_read_from_it():
    server, serial = GuruxMeter(True, InterfaceType.WRAPPER), GXDLMSData(objects.SERIAL_NUMBER.obis)
    serial.value = "GURUX-1 "
    serial.setDataType(2, DataType.STRING)
    server.settings.objects.append(serial)
    session = DlmsSession(Line(server.answer), DeviceType.ESME, Association.PUBLIC, None)
    assert operations.read_text(session, objects.SERIAL_NUMBER) == "GURUX-1"
