"""What a real run writes, checked by others' tools and against the specification."""

import base64
import json
import re
import subprocess
from collections import Counter
from contextlib import closing

import pytest
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from lxml import etree

from activities.common.reports import ReportScope
from domain.devices import DeviceType
from domain.parties import Party
from operations.reporting import catalogue as reports
from sandbox.audit.comparison import audit
from sandbox.world.world import World
from schemas.migration_files.files import read_file
from schemas.xml.parsing import parse
from security.certificates import Repository, read_certificates
from security.signatures import confirm_profile
from tests.commands import smets1
from tests.support import program, shared

EUI = "[0-9A-F-]{23}"


def files(evidence, pattern):
    return [read_file(parse(path.read_bytes())) for path in sorted((evidence.folder / "files").glob(pattern))]


def chf_of(evidence, name):
    return next(home.chf for home in evidence.report.installations if home.name == name)


def test_xmlsec1_verifies_our_signatures(evidence, tmp_path):
    repository = Repository(*read_certificates(evidence.folder / "certificates"))
    signed = [*(evidence.folder / "files").iterdir(), *sorted((evidence.folder / "duis").iterdir())[:30]]

    def xmlsec1(content):
        (tmp_path / "signed.xml").write_bytes(content)
        key = repository.get(confirm_profile(parse(content))).public_key
        (tmp_path / "key.pem").write_bytes(
            key.public_bytes(serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo)
        )
        command = [program("xmlsec1"), "--verify", "--enabled-key-data", "key-name", "--pubkey-pem", "key.pem"]
        lax = ["--lax-key-search"] if b" 1.2." not in subprocess.check_output([command[0], "--version"]) else []
        return subprocess.run([*command, *lax, "signed.xml"], cwd=tmp_path, capture_output=True).returncode

    assert {path.name[:3] for path in signed} >= {"MCF", "MVF", "MGF", "MEF", "SCF", "COF"}
    assert [path.name for path in signed if xmlsec1(path.read_bytes())] == []
    assert xmlsec1(signed[0].read_bytes().replace(b"MCFCounter>", b"MCFCounter>9", 1)) != 0


def test_our_duis_is_valid_against_the_official_schema(evidence):
    schema = etree.XMLSchema(etree.parse(shared("reference/duis/schema/duis-5.4.xsd")))
    messages = [*(evidence.folder / "duis").iterdir(), *(evidence.folder / "countersigned").iterdir()]
    assert {path.name.split("_")[2] for path in messages} == {
        "alert.xml",
        "12.2",
        "8.11",
        "6.21",
        "8.1.1",
        "8.7.1",
        "8.7.2",
    }
    for path in messages:
        schema.assertValid(etree.parse(path))


def test_files_have_the_names_of_table_10_2(evidence):
    patterns = rf"MCF_(SUPP01_)?{EUI}_\d+_0|(MVF|MGF|MEF)_{EUI}_\d+_\d+|(SCF|COF)_SUPP01_{EUI}_\d+_\d+"
    for path in (evidence.folder / "files").iterdir():
        file = read_file(parse(path.read_bytes()))
        assert re.fullmatch(patterns, path.stem)
        assert path.stem.split("_")[-3:] == [file.creator, str(file.mcf_counter), str(getattr(file, "counter", 0))]


def test_a_supplier_gets_its_cofs_and_the_mcf_and_scf_of_what_it_commissions(evidence):
    delivered = [
        read_file(parse(path.read_bytes()))
        for path in (evidence.home.path / "suppliers/SUPP01/Migration Files").iterdir()
    ]
    assert Counter((file.file_type, file.group) for file in delivered) == Counter(
        [("MCF", "BA"), ("SCF", "BA"), ("COF", "AA"), ("COF", "DA"), ("COF", "EA")]
    )


def test_group_da_has_no_mgf(evidence):
    assert {file.group for file in files(evidence, "MGF*")} == {"AA", "BA", "EA"}


def test_a_home_that_fails_validation_is_in_no_later_file(evidence):
    chf = chf_of(evidence, "invalid")
    assert {path.name[:3] for path in (evidence.folder / "files").iterdir() if chf in path.read_text()} == {
        "MCF",
        "MVF",
    }


def test_the_scf_has_the_prepay_flag_and_each_failure_with_its_supporting_data(evidence):
    entries = {entry.chf: entry for file in files(evidence, "SCF*") for entry in file.installations}
    assert [entries[chf_of(evidence, name)].prepay for name in ("AA", "DA", "EA")] == [True, True, False]
    [failed] = entries[chf := chf_of(evidence, "rolled-back")].failed
    assert (failed.step, failed.data.device_id) == ("12.9.1.ET08", chf[:-2] + "03")


def test_the_mef_is_encrypted_as_clause_11_says(evidence):
    [entry] = [e for file in files(evidence, "MEF*") for e in file.installations if e.chf == chf_of(evidence, "AA")]
    s1sp, dco = (evidence.home.keys(party).decrypter.key for party in (Party.S1SP, Party.DCO))
    part = {name: base64.b64decode(value) for name, value in entry.for_s1sp}
    transport = s1sp.decrypt(
        part["wrapped_transport_key"], padding.OAEP(padding.MGF1(hashes.SHA1()), hashes.SHA256(), None)
    )
    plaintext = AESGCM(transport).decrypt(bytes(12), part["protected_data"] + part["authentication_tag"], None)
    oaep = padding.OAEP(padding.MGF1(hashes.SHA256()), hashes.SHA256(), None)
    masters = {dco.decrypt(base64.b64decode(each.encrypted_key), oaep) for each in entry.master_keys}
    with closing(World(evidence.home)) as world:
        secrets = world.estate.find(entry.chf).home.account.secrets
    assert secrets[DeviceType.ESME].associations["Firmware"].encryption.hex().encode() in plaintext
    assert masters == {each.master for each in secrets.values() if each.master}
    assert not any(master.hex().encode() in plaintext for master in masters)


def test_rollback_is_seen_as_such_in_the_history(evidence):
    history = json.loads(
        (evidence.folder / f"histories/installation-{chf_of(evidence, 'rolled-back')}.json").read_text()
    )
    scheduled = [event for event in history["events"] if "activityTaskScheduledEventAttributes" in event]
    names = [event["activityTaskScheduledEventAttributes"]["activityType"]["name"] for event in scheduled]
    assert names[-5:] == ["restore_devices", "hand_back", "delete_keys", "delete_keys", "record_outcome"]
    assert "workflowExecutionCompletedEventAttributes" in history["events"][-1]


@pytest.mark.parametrize("name", ["AA", "DA", "EA", "rolled-back"])
def test_the_audit_finds_a_key_that_we_do_not_hold(evidence, name):
    with closing(World(evidence.home)) as world:
        assert audit(world).differences == []
        site = world.estate.find(chf_of(evidence, name))
        esme = site.home.devices[DeviceType.ESME]
        real = esme.secrets
        esme.secrets = real.model_copy(update={"sua" if name == "DA" else "master": bytes(16)})
        site.save()
        found = audit(world).differences
        esme.secrets = real
        site.save()
    assert {each.name for each in found} == {name}


def test_table_5_10s_supporting_data_reaches_the_outcome_the_status_and_the_suppliers_reports(evidence):
    [home] = (each for each in evidence.report.installations if each.name == "invalid")
    [validation_file] = (path for path in (evidence.folder / "files").glob("MVF_*") if b"5.10.5" in path.read_bytes())
    serial = etree.parse(validation_file).findtext(".//{*}SupportingData//{*}X509SerialNumber")
    told = [home.detail, smets1("status", home.chf, "--home", evidence.home.path).stdout]
    for name in ("2", "6"):
        sheet = reports.build(evidence.home, name, ReportScope("SUPP01"))
        told += (row[sheet.columns.index("SupportingData")] for row in sheet.rows if row[0] == home.chf)
    assert [serial in each for each in told] == [True] * 4
