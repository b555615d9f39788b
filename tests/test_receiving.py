"""What a party does with a file that arrives: TMAD Table 5.9, and its own checks after that."""

from contextlib import closing
from datetime import timedelta
from itertools import count

import pytest
from sqlalchemy import select
from temporalio.testing import ActivityEnvironment

from activities.commissioning_party.activities import CommissioningParty
from activities.common.file_party import held_since
from activities.dco.activities import Dco
from activities.requesting_party.activities import RequestingParty
from activities.s1sp.activities import S1sp
from activities.validator.activities import Validator
from devices.emulator import handover
from domain.parties import ROLE_CODES, Party, Role
from sandbox.actors.file_faults import tampered
from sandbox.world import catalogue
from sandbox.world.bootstrap import outside_keys
from sandbox.world.pki import Smki
from schemas.migration_files.files import (
    CommonFile,
    EncryptedFile,
    GroupFile,
    ReportEntry,
    S1spCommissioningFile,
    ValidationFile,
)
from schemas.migration_files.installation import CertificateIdElement
from schemas.payloads.activities import InboxQuestion
from schemas.payloads.workflows import FileJob
from schemas.rpc import calls
from security.authentication import authenticate_file
from security.channel import Refused
from security.encryption import encrypt_device_key, encrypt_group_information
from security.signatures import Signer
from storage.exchange import Parcel, delivery_of
from storage.reference_files import load_reference
from storage.tables.mail import Receipt
from tests.desk import Desk
from tests.support import HOUR, NOW, REQUESTING_PARTY, add_home, changed, services, signed

counters = count(1)


def file_set(world, group, *devices):
    """An MCF, MVF, MGF, MEF and SCF for one new home."""
    home, site = add_home(world, group, *devices)
    lists, number = world.reference.lists(), next(counters) * 10
    common = {"requesting_party": REQUESTING_PARTY, "mcf_counter": number, "group": group}
    report = {"counter": number, "installations": (ReportEntry.of(home.chf, []),)}
    entry = handover.encrypted_entry(home, lists.rsa_key("s1sp-transport"), lists.rsa_key("dco-transport"))
    return {
        "MCF": CommonFile(**common, commissioned_by_dcc=True, installations=(site,)),
        "MVF": ValidationFile(**common, **report, reporting_party=catalogue.PARTY_IDS[Party.VALIDATOR]),
        "MGF": GroupFile(**common, counter=number, installations=(handover.group_entry(home),)),
        "MEF": EncryptedFile(**common, counter=number, installations=(entry,)),
        "SCF": S1spCommissioningFile(**common, **report, reporting_party=catalogue.PARTY_IDS[Party.S1SP]),
    }


@pytest.fixture(scope="module")
def receive(world):
    """Deliver a file to a party that has just been started, and return the step that refused it."""

    def deliver(kind, file, content=None, when=NOW, delivery=None):
        station, delivery = kind(services(world)), delivery_of(delivery or str(next(counters)))
        station.services.exchange.deliver(
            station.party, Parcel(delivery, file.name(), "", content or signed(world, file))
        )
        station.inbox.collect("test", when)
        with station.database.read() as session:
            step = session.scalar(select(Receipt.failed_step).where(Receipt.delivery == delivery))
        station.database.close()
        set_aside = list(world.home.path.glob(f"exchange/{station.party}/set-aside/*.{delivery}"))
        assert len(set_aside) == bool(step)
        return step

    return deliver


@pytest.mark.parametrize(
    "spoil",
    [
        lambda xml: xml[:-20],
        lambda xml: b"\xff\xfe not XML",
        lambda xml: xml.replace(b"<GroupID>AA", b"<GroupID>EC"),
        lambda xml: xml.replace(b"?>", b'?><!DOCTYPE MigrationCommon [<!ENTITY a "b">]>', 1),
        lambda xml: xml.replace(b"ecdsa-sha256", b"ecdsa-sha1"),
        lambda xml: xml.replace(b'URI=""', b'URI="#part"'),
        lambda xml: xml[: xml.index(b"<ds:Signature")] + b"</MigrationCommon>",
    ],
    ids=["cut short", "not XML", "group EC", "DTD", "algorithm", "reference", "unsigned"],
)
def test_5_9_1_a_file_is_valid_and_has_the_signature_profile(world, receive, spoil):
    file = file_set(world, "AA")["MCF"]
    assert receive(Dco, file, spoil(signed(world, file))) == "5.9.1"


def test_5_9_1_a_file_names_its_signer_as_its_creator(world, receive):
    assert receive(Dco, changed(file_set(world, "AA")["MCF"], requesting_party=catalogue.SMSO_ID)) == "5.9.1"


def test_5_9_2_an_altered_file_is_refused_and_uses_up_no_counter(world, receive):
    file = file_set(world, "AA")["MGF"]
    assert receive(S1sp, file, tampered(signed(world, file))) == "5.9.2"
    assert receive(S1sp, file) is None


def test_data_hidden_inside_the_signature_is_not_read(world, receive):
    files, other = file_set(world, "AA"), signed(world, file_set(world, "AA")["MCF"])
    smuggled = other[other.index(b"<SMETS1Installation>") : other.index(b"<ds:Signature")]
    content = signed(world, files["MCF"]).replace(
        b"</ds:Signature>", b"<ds:Object>" + smuggled + b"</ds:Object></ds:Signature>"
    )
    assert authenticate_file(content, world.reference.lists().repository, NOW) == files["MCF"]


def test_5_9_3_the_signer_has_the_role_of_table_5_5(world, receive):
    file = file_set(world, "AA")["MCF"]
    assert (
        receive(Dco, file, signed(world, file, world.home.keys(Party.S1SP).signer(Role.S1SP_MIGRATION_SIGNING)))
        == "5.9.3"
    )


def test_5_9_4_the_signers_certificate_is_valid(world, receive):
    assert receive(Dco, file_set(world, "AA")["MCF"], when=NOW + timedelta(days=4000)) == "5.9.4"


@pytest.mark.parametrize(("name", "step"), [("MCF", "5.9.5"), ("MGF", "5.9.6"), ("MEF", "5.9.7"), ("MVF", "5.9.8")])
def test_a_counter_is_not_seen_twice_in_60_days_even_across_a_restart(world, receive, name, step):
    earlier, later = file_set(world, "AA")[name], file_set(world, "AA")[name]
    assert [receive(S1sp, each) for each in (later, earlier, later)] == [None, None, step]
    assert receive(S1sp, later, when=NOW + timedelta(days=61)) is None


@pytest.mark.parametrize(("name", "step"), [("MCF", "5.9.5"), ("MGF", "5.9.6"), ("MEF", "5.9.7"), ("MVF", "5.9.8")])
def test_for_the_s1sp_of_ea_and_eb_counters_must_rise(world, receive, name, step):
    earlier, later = file_set(world, "EA")[name], file_set(world, "EB")[name]
    assert [receive(S1sp, each) for each in (later, earlier)] == [None, step]
    assert name == "MGF" or [receive(Dco, each) for each in (later, earlier)] == [None, None]


def test_5_9_9_an_scf_is_not_seen_twice(world, receive):
    files = file_set(world, "AA")
    assert [receive(CommissioningParty, files[name]) for name in ("MCF", "SCF", "SCF")] == [None, None, "5.9.9"]


def test_a_delivery_that_is_repeated_after_a_crash_is_no_replay(world, receive):
    file = file_set(world, "AA")["MCF"]
    assert [receive(S1sp, file, delivery="the-same") for _ in range(2)] == [None, None]


@pytest.mark.parametrize("other", ["SUPP02", None])
def test_5_9_10_an_ea_file_has_one_supplier_party_and_null_counts_as_another(world, receive, other):
    file = file_set(world, "EA", "GSME")["MCF"]
    null = file_set(world, "AA")["MCF"].installations[0].gpf.critical_supplier
    certificate = CertificateIdElement.of(world.manifest.certificates[other][0]) if other else null
    site = changed(file.installations[0], gsme__critical_supplier=certificate)
    assert receive(S1sp, changed(file, installations=(site,))) == "5.9.10"
    assert receive(S1sp, changed(file, installations=(site,), group="AA")) is None


@pytest.mark.parametrize("party", [S1sp, Dco])
@pytest.mark.parametrize(
    ("made_for", "group", "step"), [("DA", "AA", "12.15"), ("AA", "DA", "16.16"), ("DA", "EA", "15.3")]
)
def test_an_mef_has_the_structure_of_its_group(world, receive, party, made_for, group, step):
    assert receive(party, changed(file_set(world, made_for)["MEF"], group=group)) == step


def test_5_15_and_5_23_what_is_encrypted_must_decrypt_and_be_valid(world, receive):
    def with_entry(**changes):
        file = file_set(world, "AA")["MEF"]
        return changed(file, installations=(changed(file.installations[0], **changes),))

    lists, master = world.reference.lists(), with_entry().installations[0].master_keys[0]
    assert receive(Dco, with_entry(for_dco__master_keys=(changed(master, encrypted_key="AAAA"),))) == "5.15(a)"
    assert (
        receive(S1sp, with_entry(for_s1sp=encrypt_group_information(b"<a/>", lists.rsa_key("dco-transport"))))
        == "5.23(a)"
    )
    assert (
        receive(S1sp, with_entry(for_s1sp=encrypt_group_information(b"<a/>", lists.rsa_key("s1sp-transport"))))
        == "5.23(b)"
    )


def test_6_1_and_6_3_the_commissioning_party_takes_only_what_it_is_to_commission(world, receive):
    files, stranger = file_set(world, "AA"), file_set(world, "AA")["SCF"].installations
    assert receive(CommissioningParty, changed(files["MCF"], commissioned_by_dcc=False)) == "6.1"
    assert receive(CommissioningParty, files["SCF"]) == "6.3(a)"
    assert receive(CommissioningParty, files["MCF"]) is None
    assert receive(CommissioningParty, changed(files["SCF"], installations=stranger)) == "6.3(c)"
    assert receive(CommissioningParty, files["SCF"], when=NOW + timedelta(days=60)) == "6.3(a)"


@pytest.mark.parametrize(("after", "kept"), [(23 * HOUR, 3), (24 * HOUR, 0)])
def test_5_18_a_late_file_completes_no_set_even_if_the_timer_is_late(world, receive, after, kept):
    files = file_set(world, "AA")
    for name in ("MCF", "MVF", "MEF"):
        receive(Dco, files[name], when=NOW + after * (name == "MEF"))
    with Dco(services(world)).database.read() as session:
        assert len(held_since(session, files["MCF"].header)) == kept


def ask_dco(world, files, when, place=0, **changes):
    entry = files["MEF"].installations[place]
    request = calls.MasterKeyRequest(
        chf=entry.chf, header=files["MCF"].header, encrypted=changed(entry.master_keys[0], **changes)
    )
    return Dco(services(world)).handlers[0].answer(request, when)


def test_5_16_and_5_17_the_dco_checks_the_age_of_an_mef_on_each_request(world, receive):
    files, more = file_set(world, "AA"), file_set(world, "AA")
    for name in ("MCF", "MVF", "MEF"):
        files[name] = changed(files[name], installations=files[name].installations + more[name].installations)
        receive(Dco, files[name])
    with pytest.raises(Refused, match=r"5\.16"):
        ask_dco(world, files, NOW + 192 * HOUR)
    ask_dco(world, files, first_use := NOW + 191 * HOUR)
    assert ask_dco(world, files, first_use + timedelta(days=61)).signature
    with pytest.raises(Refused, match=r"5\.17"):
        ask_dco(world, files, first_use + timedelta(days=60), place=1)


def test_5_20_the_dco_acts_only_for_viable_homes_and_only_on_the_keys_in_its_mef(world, receive):
    files, failed = file_set(world, "AA"), file_set(world, "BA")
    [entry] = failed["MEF"].installations
    failed["MEF"] = changed(failed["MEF"], installations=(changed(entry, for_dco__master_keys=entry.master_keys[:2]),))
    for each in (files, failed):
        for name in ("MCF", "MVF", "MEF"):
            receive(Dco, each[name])
    with pytest.raises(Refused, match=r"13\.9\.1"):
        ask_dco(world, failed, NOW)
    with pytest.raises(Refused, match="no such"):
        ask_dco(world, files, NOW, encrypted_key=entry.master_keys[0].encrypted_key)


def test_a_file_under_another_files_name_is_refused(world, receive):
    assert receive(Dco, file_set(world, "AA")["MCF"], signed(world, file_set(world, "AA")["MCF"])) == "5.9.1"


def test_no_file_that_is_put_in_by_hand_blocks_an_inbox_or_goes_unjudged(world):
    station, inbox = Dco(services(world)), world.home.path / "exchange/dco/inbox"
    inbox.mkdir(parents=True, exist_ok=True)
    content = signed(world, file_set(world, "AA")["MCF"]).replace(b"<GroupID>", b'<GroupID xmlns:a="relative">')
    names = ["MCF~1.xml", "MCF~2.xml", "caf\udce9.xml", "x" * 250]
    for name in names:
        (inbox / name).write_bytes(content)
    station.inbox.collect("by hand", NOW)
    with station.database.read() as session:
        assert session.scalars(select(Receipt.failed_step).where(Receipt.found_for == "by hand")).all() == ["5.9.2"] * 4
    assert list(inbox.iterdir()) == []


def test_the_dco_knows_a_master_key_that_has_been_encrypted_again(world, receive):
    files = file_set(world, "AA")
    for name in ("MCF", "MVF", "MEF"):
        receive(Dco, files[name])
    master = world.estate.find(files["MEF"].installations[0].chf).home.account.secrets["CHF"].master
    again = encrypt_device_key(master, world.reference.lists().rsa_key("dco-transport"))
    assert ask_dco(world, files, NOW, encrypted_key=again).signature


def test_a_signed_file_that_is_wrapped_in_another_is_refused(world, receive):
    forged, real = file_set(world, "AA")["MCF"], signed(world, file_set(world, "AA")["MCF"])
    body, real = signed(world, forged).split(b"<ds:Signature")[0], real[real.index(b"<MigrationCommon") :]
    signature = real[real.index(b"<ds:Signature") : real.index(b"</ds:Signature>")]
    wrapped = body + signature + b"<ds:Object>" + real + b"</ds:Object></ds:Signature></MigrationCommon>"
    assert receive(Dco, forged, wrapped) == "5.9.2"


def test_a_file_that_is_signed_again_with_a_strangers_key_is_refused(world, receive):
    file, role = file_set(world, "AA")["MCF"], Role.REQUESTING_PARTY_FILE_SIGNING
    stranger = Smki.create(ROLE_CODES, NOW).issue(REQUESTING_PARTY, role, NOW)
    posing = Signer(world.home.keys(Party.REQUESTING_PARTY).certificate(role), stranger.key)
    assert [receive(Dco, file, signed(world, file, each)) for each in (stranger, posing)] == ["5.9.2", "5.9.2"]


@pytest.mark.parametrize("party", [S1sp, Dco])
@pytest.mark.parametrize("named_as", ["MEF", "MCF"])
def test_a_refused_mef_is_discarded_whatever_its_name(world, receive, party, named_as):
    files = file_set(world, "AA")
    key = files["MEF"].installations[0].master_keys[0].encrypted_key.encode()
    content = tampered(signed(world, files["MEF"]))
    assert key in content
    assert receive(party, files[named_as], content)
    assert [path for path in world.home.path.rglob("*") if path.is_file() and key in path.read_bytes()] == []


@pytest.mark.parametrize(("group", "by_dcc", "step"), [("EA", True, "5.9.10"), ("AA", False, "5.8")])
async def test_early_validation_refuses_two_suppliers_where_a_real_mcf_would_be_refused(desk, group, by_dcc, step):
    file = file_set(desk.world, group, "GSME")["MCF"]
    other = CertificateIdElement.of(desk.world.manifest.certificates["SUPP02"][0])
    file = changed(file, installations=(changed(file.installations[0], gsme__critical_supplier=other),))
    file = changed(file, commissioned_by_dcc=by_dcc)
    (path := desk.world.home.path / file.name()).write_bytes(signed(desk.world, file))
    submission = await desk.call("submit_for_early_validation", FileJob(file=str(path)))
    with closing((validator := Validator(services(desk.world))).database):
        [verdict] = (await Desk(desk.world, validator).call("validate_early", submission)).files
    assert verdict.refused.step == step


def test_5_9_4_a_revoked_certificate_signs_nothing(world, receive):
    file = file_set(world, "AA")["MCF"]
    signer = world.smki.issue(REQUESTING_PARTY, Role.REQUESTING_PARTY_FILE_SIGNING, NOW)
    world._revoke([signer.certificate], NOW)
    load_reference(world.home, world.home.path / "reference")
    assert receive(Dco, file, signed(world, file, signer)) == "5.9.4"


@pytest.mark.parametrize("group", ["AA", "EA"])
def test_5_9_each_requesting_party_has_its_own_counters(world, receive, group):
    theirs = outside_keys(world.home, "smso").signer(Role.REQUESTING_PARTY_FILE_SIGNING)
    files = file_set(world, group)
    for kind, step in (("MCF", "5.9.5"), ("MGF", "5.9.6"), ("MEF", "5.9.7")):
        alike = changed(files[kind], requesting_party=theirs.entity)
        assert receive(S1sp, files[kind]) is None
        assert [receive(S1sp, alike, signed(world, alike, theirs)) for _ in range(2)] == [None, step]


def test_5_9_9_each_s1sp_has_its_own_counter(world, receive):
    files, east = file_set(world, "AA"), world.smki.issue("02-00-00-00-00-00-00-41", Role.S1SP_MIGRATION_SIGNING, NOW)
    world.publish([east.certificate], [], NOW)
    alike = changed(files["SCF"], reporting_party=east.entity)
    assert receive(RequestingParty, files["SCF"]) is None
    assert [receive(RequestingParty, alike, signed(world, alike, east)) for _ in range(2)] == [None, "5.9.9"]


def test_a_refused_file_is_not_blamed_on_another_requesting_partys_set_with_the_same_counter(world, receive):
    ours = file_set(world, "AA")["MCF"]
    theirs = changed(ours, requesting_party=catalogue.SMSO_ID)
    assert receive(Dco, theirs, b"not XML") == "5.9.1"
    with closing((dco := Dco(services(world))).database):
        mails = [ActivityEnvironment().run(dco.collect_files, each.header) for each in (ours, theirs)]
    assert [[each.file_type for each in mail.refusals] for mail in mails] == [[], ["MCF"]]


def test_a_part_of_a_file_set_hears_only_of_the_reports_that_it_names_and_of_any_that_is_refused(world, receive):
    first = file_set(world, "AA")["SCF"]
    named, replayed, unasked = (changed(first, counter=first.counter + 10_000 * each) for each in (1, 2, 3))
    assert [receive(RequestingParty, each) for each in (named, replayed, unasked, replayed)] == [*[None] * 3, "5.9.9"]
    with closing((party := RequestingParty(services(world))).database):
        question = InboxQuestion(**dict(first.header), reports=(named.name(),))
        some, every = (ActivityEnvironment().run(party.collect_files, each) for each in (question, first.header))
    assert sorted(some.accepted) == sorted([named.name(), replayed.name()])
    assert (len(every.accepted), some.refusals) == (3, every.refusals)
