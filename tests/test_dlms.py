"""The client against meters as they are: their habits, their data, and whatever bytes they send."""

from contextlib import suppress
from datetime import UTC, datetime
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from devices.drivers import operations
from devices.drivers.dlms import DlmsSession
from devices.drivers.link import TRIES, Busy, DeviceError, DeviceRefusal, NotAdmitted, Silence, Unconfirmed, Unreadable
from devices.emulator.state import Habit
from devices.probe.trace import describe
from devices.protocols import acse, axdr, blocks, objects
from devices.protocols.axdr import Bits, Enumerated, Type, Typed
from devices.protocols.ciphering import Keys, wrap_key
from devices.protocols.initiate import Conformance, Terms
from devices.protocols.objects import KeyId, TokenStatus
from devices.protocols.octets import Reader
from devices.protocols.utrn import make_utrn
from devices.protocols.xdlms import Request, Response, Service
from domain.devices import Association, DeviceType
from domain.identifiers import is_same_serial
from schemas.user_files.profiles import Profile
from security.encryption import new_key
from tests.bench import TITLE, Bench, Line

ESME, GPF, CHF = DeviceType.ESME, DeviceType.GPF, DeviceType.CHF
PUBLIC, COLLECTION = Association.PUBLIC, Association.DATA_COLLECTION


def meter(answer, kind=ESME, **terms):
    """A device that associates, and then leaves each request to `answer`."""
    accepted = acse.AssociationResponse(True, initiate=Terms(**terms).as_response()).encode()

    def dial():
        return Line(lambda client, server, apdu: [accepted if apdu[0] == acse.AARQ else answer(apdu)])

    return DlmsSession(dial(), kind, PUBLIC, None, redial=dial)


def saying(*answers, **options):
    """These in turn, and then the last for ever. Each is an APDU in hex, or a Response."""
    waiting, asked = list(answers), []

    def answer(apdu):
        asked.append(apdu)
        given = waiting.pop(0) if waiting[1:] else waiting[0]
        return bytes.fromhex(given) if isinstance(given, str) else given.encode(Request.decode(apdu))

    return meter(answer, **options), asked


def having(*values, **options):
    return saying(*(Response(data=each) for each in values), **options)[0]


@pytest.mark.parametrize("habits", [*([each] for each in Habit), list(Habit)], ids="+".join)
def test_a_meter_with_a_habit_is_read_topped_up_and_given_new_keys(world, habits):
    bench = Bench(world, "AA", "GSME", payment="prepayment", faults={"habits": habits})
    esme, session, master = bench.esme, bench.session(), bench.esme.secrets.master
    assert is_same_serial(operations.read_text(session, objects.SERIAL_NUMBER), esme.serial)
    assert operations.read_energy(session) == esme.energy
    assert operations.add_credit(session, make_utrn(esme.secrets.prepayment, esme.utrn_meter_id, 500, 1))
    new = {each: new_key() for each in KeyId}
    operations.transfer_keys(session, COLLECTION, {which: wrap_key(key, master) for which, key in new.items()})
    assert esme.secrets.associations[COLLECTION] == Keys(authentication=new[2], encryption=new[0])
    assert (esme.secrets.master, esme.key_changes, esme.balance) == (new[3], 1, 500)
    assert esme.id in operations.read_whitelist(bench.session(COLLECTION, CHF))
    heads = {apdu[:2].hex() for _, apdu in bench.clear}
    shown = {
        Habit.SMALL_BLOCKS: {"c002", "c402", "c304", "c306", "c704", "c302", "c702"} <= heads,
        Habit.PUSHES: "0f00" in heads,
        Habit.GENERAL_CIPHERING: not any(each[0] == 0xCC for each in bench.messages),
        Habit.BUSY: (False, bytes.fromhex("c701c10200")) in bench.clear or Habit.OWN_INVOKE_BITS in habits,
        Habit.OWN_INVOKE_BITS: any(apdu[:3].hex() == "c70101" for _, apdu in bench.clear),
    }
    assert [each for each in habits if not shown.get(each, True)] == []
    assert Habit.SMALL_BLOCKS not in habits or max(map(len, bench.messages)) <= 128


TYPES = {
    "00": None,
    "0102110111ff": [1, 255],
    "020211010900": (1, b""),
    "0301": True,
    "040aff80": Bits(b"\xff\x80"),
    "05fffffffe": -2,
    "06fffffffe": 2**32 - 2,
    "098101aa": b"\xaa",
    "0a024142": b"AB",
    "0c02c2a3": "£".encode(),
    "0d42": 0x42,
    "0f80": -128,
    "108000": -(2**15),
    "1180": 128,
    "128000": 2**15,
    "130202120907000101aa000200": [(1, b"\xaa"), (2, b"")],
    "13010002110401020304": [[1, 2], [3, 4]],
    "14" + "ff" * 8: -1,
    "15" + "ff" * 8: 2**64 - 1,
    "161e": 30,
    "173fc00000": 1.5,
    "18c004000000000000": -2.5,
    "19" + "01" * 12: b"\x01" * 12,
    "1a" + "02" * 5: b"\x02" * 5,
    "1b" + "03" * 4: b"\x03" * 4,
    "1cff": -1,
    "1dfffe": -2,
    "1efffffffd": -3,
    "1fff": 255,
    "20fffe": 65534,
    "21fffffffd": 2**32 - 3,
    "ff": None,
}


def test_every_type_of_data_is_read():
    assert {int(each[:2], 16) for each in TYPES} == set(Type)
    for encoded, value in TYPES.items():
        reader = Reader(bytes.fromhex(encoded))
        assert (axdr.decode(reader), reader.rest()) == (value, b""), encoded
        assert saying(f"c401c100{encoded}")[0].get(objects.SERIAL_NUMBER) == value
        if (kind := int(encoded[:2], 16)) in axdr.NUMBERS:
            assert axdr.encode(Typed(Type(kind), value)).hex() == encoded


@given(st.sampled_from(Service), st.binary(max_size=400), st.integers(52, 200), st.integers(1, 200))
def test_a_value_of_any_length_crosses_in_blocks_either_way(service, value, largest, block_size):
    answerer, served, lengths = blocks.Answerer(block_size), [], []

    def serve(request):
        served.append(request.data)
        return Response(data=None if service is Service.SET else value)

    def answer(apdu):
        lengths.append(len(apdu))
        return answerer.answer(apdu, serve)

    ask = getattr(meter(answer, largest_apdu=largest), service.name.lower())
    result = ask(objects.FIRMWARE_KEY) if service is Service.GET else ask(objects.FIRMWARE_KEY, value)
    assert served == [None if service is Service.GET else value]
    assert result == (None if service is Service.SET else value)
    assert max(lengths) <= largest


def test_nothing_is_sent_that_the_device_has_not_agreed_to():
    for terms in ({"conformance": Conformance.GET}, {"conformance": Conformance.ACTION}, {}):
        session, asked = saying("c701c10000", largest_apdu=64 if terms else 20, **terms)
        with pytest.raises(DeviceRefusal, match=r"does not offer|too few"):
            session.action(objects.ENTER_TOKEN, bytes(100))
        assert asked == []


def test_blocks_that_are_out_of_order_or_cut_short_are_no_success():
    with pytest.raises(DeviceRefusal, match="block 3 came"):
        saying("c402c1000000000100020903", "c402c101000000030003414243")[0].get(objects.SERIAL_NUMBER)
    with pytest.raises(DeviceRefusal, match="before it has had the last block"):
        saying("c501c100", largest_apdu=64)[0].set(objects.FIRMWARE_KEY, bytes(100))


def test_an_actions_blocks_may_begin_with_its_result():
    session, _ = saying("c702c1000000000103000100", "c702c10100000002021107")
    assert session.action(objects.SUA_ROTATE, b"") == 7


@pytest.mark.parametrize(
    "setback",
    [["d80101"], ["d8020600000009"], ["0e010601"], ["c401c10102"], ["c402c1000000000100020903", "c401c10102"]],
    ids=["exception", "counter error", "service error", "busy", "busy between blocks"],
)
def test_an_exception_or_a_temporary_failure_is_a_reason_to_try_again(setback):
    assert saying(*setback * (TRIES - 1), "c401c1001107")[0].get(objects.SERIAL_NUMBER) == 7
    is_busy = setback[-1] == "c401c10102"
    with pytest.raises(Busy if is_busy else DeviceRefusal, match="6 times"):
        saying(*setback * TRIES, "c401c1001107")[0].get(objects.SERIAL_NUMBER)


def test_a_reply_to_the_challenge_that_is_put_off_is_sent_again_on_the_same_association(world):
    bench = Bench(world, "AA", faults={"habits": ["busy"]})
    bench.session()
    assert [each[0] for each in bench.messages].count(acse.AARQ) == 1


@pytest.mark.parametrize("habits", [["busy"], ["busy", "small-blocks", "counter-jumps"]], ids="+".join)
def test_a_busy_meter_on_a_poor_line_is_read_and_takes_each_top_up_once(world, habits):
    bench, chance = Bench(world, "AA", payment="prepayment", faults={"habits": habits}), Random(1)
    esme = bench.esme
    bench.meddling(lambda number, apdu: None if chance.random() < 0.05 else apdu)
    for made in range(1, 101):
        session = bench.session()
        assert is_same_serial(operations.read_text(session, objects.SERIAL_NUMBER), esme.serial)
        assert operations.add_credit(session, make_utrn(esme.secrets.prepayment, esme.utrn_meter_id, 1, made))
        assert esme.balance == made


def test_a_request_is_given_up_even_if_each_try_fails_at_another_block():
    tries = []

    def answer(apdu):
        is_first = apdu[1] == 1
        tries.extend([apdu] * is_first)
        block = 1 if is_first else int.from_bytes(apdu[3:]) + 1
        if block == len(tries):
            raise Silence("the device did not answer")
        return bytes.fromhex(f"c402c100{block:08x}000100")

    with pytest.raises(Silence):
        meter(answer).get(objects.SERIAL_NUMBER)
    assert len(tries) == TRIES * TRIES


@pytest.mark.parametrize(
    ("answer", "error"),
    [
        (acse.AssociationResponse(False, acse.Diagnostic.AUTHENTICATION_FAILURE).encode(), NotAdmitted),
        (acse.AssociationResponse(False, is_transient=True).encode(), Busy),
        (bytes.fromhex("d80101"), DeviceRefusal),
        (b"\x61", Unreadable),
    ],
    ids=["for good", "for now", "exception", "garbled"],
)
def test_only_a_rejection_for_good_is_a_verdict_on_an_association(answer, error):
    with pytest.raises(DeviceError) as raised:
        DlmsSession(Line(lambda client, server, apdu: [answer]), ESME, PUBLIC, None)
    assert raised.type is error


@pytest.mark.parametrize("answer", ["d80101", "", "c7", "c701c200", "c401c10000"])
def test_an_action_with_no_clear_answer_is_in_doubt_and_is_not_sent_again(answer):
    session, asked = saying(answer)
    with pytest.raises(Unconfirmed):
        operations.transfer_keys(session, COLLECTION, {KeyId.MASTER: bytes(24)})
    assert len(asked) == 1


def test_an_action_that_has_run_is_not_sent_again_for_want_of_its_return_value():
    session, asked = saying("c701c100010102")
    assert (session.action(objects.ENTER_TOKEN, b""), len(asked)) == (None, 1)


@pytest.mark.parametrize("habits", [[], ["counter-jumps"]], ids=["refuses", "hangs up"])
def test_a_stale_counter_is_read_again_before_or_during_an_association(world, habits):
    bench = Bench(world, "AA", faults={"habits": habits})
    bench.esme.client_counters[COLLECTION] = 1_000_000
    session = bench.session(COLLECTION)
    bench.esme.client_counters[COLLECTION] = 2_000_000
    assert operations.read_energy(session) == bench.esme.energy
    assert bench.counter.last > 2_000_000


@pytest.mark.parametrize("field", [{"system_title": TITLE}, {"system_title": b"1234"}, {"challenge": b"1"}])
def test_a_device_must_have_a_title_and_a_challenge_of_its_own(world, field):
    bench, response = Bench(world, "AA"), acse.AssociationResponse
    bench.meddling(lambda n, apdu: response(**vars(response.decode(apdu)) | field).encode() if n == 2 else apdu)
    with pytest.raises(DeviceRefusal, match="of its own"):
        bench.session()


@pytest.mark.parametrize(
    ("kind", "value", "scaler", "unit", "expected"),
    [
        (ESME, 1234, 0, 30, 1234),
        (ESME, 1234, 3, 30, 1_234_000),
        (ESME, 12346, -1, 30, 1235),
        (ESME, Typed(Type.FLOAT32, 123.45), 3, 30, 123_450),
        (GPF, 1234, -2, 13, 12_340),
        (GPF, 1234, 0, 14, 1_234_000),
        (GPF, 1234, 0, 19, 1234),
        (GPF, 1234, 0, 30, None),
        (ESME, 1234, 0, 13, None),
        (ESME, 1234, 0, 27, None),
        (ESME, float("nan"), 0, 30, None),
    ],
)
def test_a_register_is_read_with_its_scaler_and_unit(kind, value, scaler, unit, expected):
    session = having(value, (Typed(Type.INTEGER, scaler), Enumerated(unit)), kind=kind)
    if expected is None:
        with pytest.raises(DeviceRefusal):
            operations.read_energy(session)
    else:
        assert operations.read_energy(session) == expected


def test_a_whitelist_may_have_ids_in_hex_and_cosem_times():
    summer, never = bytes.fromhex("07ea0701ff0d0000ffffc480"), b"\xff" * 12
    assert operations.read_whitelist(having([(b"00:11:22:33:44:55:66:aa", summer), (bytes(8), never)])) == {
        "00-11-22-33-44-55-66-AA": datetime(2026, 7, 1, 12, tzinfo=UTC),
        "00-00-00-00-00-00-00-00": None,
    }


def status(number):
    return Enumerated(number), Bits()


@pytest.mark.parametrize("first", [None, status(8), status(2)], ids=["no status", "not processed", "valid so far"])
def test_a_top_up_with_no_verdict_yet_is_settled_by_asking(first):
    session, asked = saying(*(Response(data=each) for each in (first, b"123", status(8), status(3))))
    assert operations.enter_token(session, "123") == TokenStatus.EXECUTED
    assert [each[0] for each in asked] == [Service.ACTION, *[Service.GET] * 3]


def test_a_utrn_that_is_already_used_on_its_second_sending_was_taken_on_its_first():
    used, prepayment = Response(data=status(6)), Response(data=(Enumerated(2), Enumerated(2)))
    assert operations.add_credit(saying("d80101", Response(data=b"another"), used, prepayment)[0], "123")
    assert not operations.add_credit(saying(used, prepayment)[0], "123")


def test_a_meter_that_will_not_say_what_came_of_a_top_up_has_not_refused_it():
    with pytest.raises(Silence):
        operations.add_credit(saying("d80101", Response(4))[0], "123")


OPERATIONS = (
    operations.read_device_id,
    operations.read_energy,
    operations.read_whitelist,
    operations.is_prepayment,
    operations.read_sua_public_key,
    lambda session: operations.read_octets(session, objects.FIRMWARE_KEY),
    lambda session: operations.read_number(session, objects.CLOCK_ADJUSTMENT_LIMIT),
    lambda session: operations.read_text(session, objects.SERIAL_NUMBER),
    lambda session: operations.add_credit(session, "1"),
    lambda session: operations.status_of_token(session, "1"),
    lambda session: operations.rotate_sua_key(session, bytes(100)),
    lambda session: operations.transfer_keys(session, COLLECTION, {KeyId.MASTER: bytes(24)}),
    lambda session: session.set(objects.FIRMWARE_KEY, bytes(100)),
    DlmsSession.close,
)
HEADS = ("", "0f", "61", "63", "c401c100", "c401c10013", "c402c1", "c402c1010000000100", "cc", "d8", "db")
HEADS += ("c501c1", "c502c100000001", "c503c1", "c701c1000100", "c702c10100000001", "c704c100000001")
APDUS = st.builds(lambda head, rest: head + rest.hex(), st.sampled_from(HEADS), st.binary(max_size=24))
SIMPLE = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(-(2**63), 2**64 - 1),
    st.sampled_from([0, 3, 13, 30, 127, b"1"]),
    st.floats(),
    st.binary(max_size=20),
    st.binary(min_size=12, max_size=12),
)
PAIRS = st.tuples(SIMPLE, SIMPLE)
ANSWERS = APDUS | st.builds(Response, st.just(0), st.one_of(SIMPLE, PAIRS, st.lists(PAIRS | SIMPLE, max_size=2)))


@settings(max_examples=300)
@given(st.lists(ANSWERS, min_size=1, max_size=3))
def test_any_answers_to_any_operation_give_a_value_or_our_own_error(answers):
    largest = 64 if all(isinstance(each, str) for each in answers) else 4096
    for operation in OPERATIONS[:-1] if largest > 64 else OPERATIONS:
        session, asked = saying(*answers, largest_apdu=largest)
        with suppress(DeviceError):
            operation(session)
        assert 0 < len(asked) < 200
    assert all(describe(bytes.fromhex(each)) for each in answers if isinstance(each, str))


@pytest.fixture(scope="module")
def bench(world):
    return Bench(world, "AA")


@settings(max_examples=300)
@given(
    st.sampled_from([PUBLIC, COLLECTION]), st.integers(1, 4), st.integers(0, 110), st.binary(max_size=4), st.booleans()
)
def test_any_damage_to_any_answer_gives_a_value_or_our_own_error(bench, association, which, at, patch, cut):
    def damage(number, apdu):
        start = at % len(apdu)
        return apdu[:start] + patch + (b"" if cut else apdu[start + len(patch) :]) if number == 2 * which else apdu

    bench.meddling(damage)
    with suppress(DeviceError):
        session = bench.session(association, observe=lambda is_ours, apdu: describe(apdu))
        assert operations.read_device_id(session) == bench.esme.id or association is PUBLIC
        session.close()


def test_a_value_that_the_profile_cannot_encode_is_refused_unsent(bench):
    bench.meddling(lambda number, apdu: apdu)
    profile = Profile.model_validate({"objects": {"clock_adjustment_limit": {"encoding": "unsigned"}}})
    with pytest.raises(DeviceRefusal, match="the profile's encoding"):
        bench.session(profile=profile).set(objects.CLOCK_ADJUSTMENT_LIMIT, 900)
