"""Names that are stored as data stay as a release stored them, whatever the classes and functions are called now."""

import shutil
from contextlib import closing
from types import SimpleNamespace

import pytest
from sqlalchemy import select
from sqlalchemy.orm import DeclarativeBase

from activities.s1sp.activities import S1sp
from activities.s1sp.migration import appendix_a, appendix_b
from activities.s1sp.session.home_session import HomeSession, stored_as
from domain.devices import DeviceType
from domain.errors import InputError
from domain.groups import GROUPS
from domain.model import Value
from operations.reconciliation.records import reconcile_records
from schemas.payloads.reconciliation import CertificateInUse, Described, Intake
from schemas.payloads.resealing import Resealed
from schemas.user_files import reference
from schemas.user_files.profiles import Profile
from storage import backups
from storage.journal import KINDS, Journal
from storage.reference import Reference
from storage.reference_files import LIST_FILES, load_reference
from storage.state_folder import StateFolder
from storage.stored_names import stored_name
from storage.tables.dco import MefDetails
from storage.tables.dsp import RequestRecord, Schedule
from storage.tables.mail import Counter
from storage.tables.reference import Item
from storage.tables.s1sp import CommandRecord, HomeKeys, KeyDebt, TopUpRecord, UtrnPeriodRecord
from tests.commands import smets1
from tests.record_home import FOLDER
from tests.support import NOW, services
from tests.test_upgrades import unpacked

# The strings in this file are stored data. A renaming must leave each of them as it is.
JOURNALLED = {
    "CertificateInUse": CertificateInUse,
    "Command": CommandRecord,
    "Counter": Counter,
    "Described": Described,
    "Details": MefDetails,
    "HomeKeys": HomeKeys,
    "Intake": Intake,
    "KeyDebt": KeyDebt,
    "Message": RequestRecord,
    "Resealed": Resealed,
    "Schedule": Schedule,
    "TopUp": TopUpRecord,
    "UtrnPeriod": UtrnPeriodRecord,
}
LISTED = {
    "BarredDevice": reference.BarredDevice,
    "CertifiedProduct": reference.CertifiedProduct,
    "DistributorCertificates": reference.DistributorCertificates,
    "EligibleProduct": reference.EligibleProduct,
    "GroupProduct": reference.GroupProduct,
    "PartyId": reference.PartyId,
    "Profile": Profile,
    "S1spThreshold": reference.S1spThreshold,
    "Threshold": reference.Threshold,
    "TransportKeyPeriod": reference.TransportKeyPeriod,
}
PASSED_IN_APPENDIX_A = [
    "_read_public_association CHF",
    "_read_public_association GPF",
    "_read_public_association ESME",
    "_have_master_keys_processed",
    "_prove_keys CHF DataCollection",
    "_prove_keys CHF Management",
    "_prove_keys CHF Firmware",
    "_prove_keys GPF DataCollection",
    "_prove_keys GPF Management",
    "_prove_keys GPF Firmware",
    "_prove_keys ESME DataCollection",
    "_prove_keys ESME Management",
    "_prove_keys ESME Firmware",
    "_check_hub",
    "_check_gas_proxy",
    "_check_meter ESME 12.9.1.ET07 1",
    "_check_gas_meter_is_heard",
    "_check_meter GSME 12.9.2.GT02 2",
]
PASSED_IN_APPENDIX_B = [
    "_check_whitelist 15.9.1.ET01 ESME",
    "_check_electricity_meter",
    "_prove_keys",
    "_check_whitelist 15.9.2.GT01 GSME",
    "_check_gas_meter",
]
UNKNOWN = "LaterKeys_580eec3eb3c15076a3da9009_000000000001_718080fd.json"


def read_back(journal, model):
    return list(journal.rows(model) if issubclass(model, DeclarativeBase) else journal.latest(model))


def put_in_journal(home, owner, name, content="{}"):
    path = home.journal / owner / "2027010215" / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(content)
    return path


@pytest.fixture
def empty(tmp_path):
    """A home that has nothing but a journal."""
    home = StateFolder(tmp_path)
    home.journal.mkdir()
    return home


@pytest.fixture
def home(world, tmp_path):
    return StateFolder(shutil.copytree(world.home.path, tmp_path / "home"))


@pytest.mark.parametrize(("name", "model"), (JOURNALLED | LISTED).items())
def test_a_class_is_stored_under_the_name_that_it_was_released_with(name, model):
    assert stored_name(model) == name


def test_every_kind_of_entry_and_of_list_is_held_to_its_name_here():
    assert JOURNALLED.keys() == KINDS
    assert set(LISTED.values()) == {*LIST_FILES, Profile}


def test_a_stored_entry_is_read_and_forgotten_by_a_class_that_has_been_renamed(empty):
    class Renamed(Resealed):
        stored_as = "Resealed"

    put_in_journal(empty, "s1sp", "Resealed_38b22f1789eef9e205af9e22__c3a6fde2.json", '{"was":"1","sealed":"a2V5"}')
    journal = Journal(empty, "s1sp")
    assert list(journal.latest(Renamed)) == [Renamed(was="1", sealed=b"key")]
    journal.add(Renamed(was="2", sealed=b"key"), "2")
    assert [path.name.partition("_")[0] for path in empty.journal.rglob("*.json")] == ["Resealed"] * 2
    journal.forget(Renamed)
    assert list(empty.journal.rglob("*.json")) == []


@pytest.mark.parametrize("is_kept", [True, False])
def test_a_class_with_no_known_name_of_its_own_cannot_be_journalled(empty, is_kept):
    class Nameless(Value):
        pass

    class Heir(Resealed):
        pass

    class Unlisted(Resealed):
        stored_as = "Unlisted"

    if not is_kept:
        empty.journal.rmdir()
    journal = Journal(empty, "s1sp")
    for entry in (Nameless(), Heir(was="1", sealed=b"")):
        with pytest.raises(TypeError, match="has no stored name"):
            journal.add(entry, "subject")
    with pytest.raises(TypeError, match="Add it to KINDS"):
        journal.add(Unlisted(was="1", sealed=b""), "subject")
    with pytest.raises(TypeError, match="has no stored name"):
        journal.add_row(Item(kind="", key=""))
    assert list(empty.path.rglob("*.json")) == []


def test_an_entry_of_an_unknown_kind_is_refused_with_its_file_its_cause_and_a_remedy(empty):
    path = put_in_journal(empty, "s1sp", UNKNOWN)
    with pytest.raises(InputError, match=r"of the kind LaterKeys.*Use the release that wrote it") as refused:
        list(Journal(empty, "s1sp").rows(HomeKeys))
    assert str(path) in str(refused.value)


def test_a_file_that_a_crash_left_half_written_is_not_taken_for_an_entry(empty):
    put_in_journal(empty, "s1sp", ".0a1b2c3d4e5f.part", '{"chf":')
    journal = Journal(empty, "s1sp")
    journal.add_row(Counter(name="UTRN", value=7), 7)
    journal.confirm_kinds_are_known()
    assert [each.value for each in journal.rows(Counter)] == [7]


@pytest.mark.parametrize("owner", ["requesting_party", "s1sp", "dco", "dsp"])
def test_an_entry_of_an_unknown_kind_stops_a_reconciling_whoever_has_it(home, owner):
    put_in_journal(home, owner, UNKNOWN)
    with pytest.raises(InputError, match=UNKNOWN):
        reconcile_records(home, NOW)


def test_an_entry_of_an_unknown_kind_stops_a_restore_before_it_replaces_anything(home, tmp_path):
    backups.back_up(home, tmp_path / "monday", NOW)
    put_in_journal(home, "dco", UNKNOWN)
    refused = smets1("restore", tmp_path / "monday", "--home", home.path, code=2)
    assert "of the kind LaterKeys" in " ".join(refused.stderr.split())
    assert list(home.path.glob("replaced-*")) == []


def test_an_entry_of_an_unknown_kind_in_its_last_hour_stops_an_s1sp_from_starting(home):
    put_in_journal(home, "s1sp", UNKNOWN)
    with closing((loaded := Reference(home)).database):
        s1sp = S1sp(services(SimpleNamespace(home=home, reference=loaded)))
        with closing(s1sp.database), pytest.raises(InputError, match=UNKNOWN):
            s1sp.confirm_keys()


def test_the_lists_of_a_stored_home_are_read_and_a_load_replaces_them(tmp_path):
    home = unpacked(FOLDER / "0007.tar.xz", tmp_path)
    with closing((loaded := Reference(home)).database):
        lists = loaded.lists()
        assert all((lists.certified, lists.group_models, lists.eligible, lists.parties, lists.distributor_certificates))
        with loaded.database.read() as session:
            before = sorted(session.scalars(select(Item.kind)))
        load_reference(home, home.path / "reference")
        with loaded.database.read() as session:
            assert sorted(session.scalars(select(Item.kind))) == before


@pytest.mark.parametrize(
    ("install", "group", "passed"),
    [(appendix_a.install, "AA", PASSED_IN_APPENDIX_A), (appendix_b.install, "EA", PASSED_IN_APPENDIX_B)],
)
def test_each_step_is_looked_for_in_a_keyring_under_its_released_name(install, group, passed):
    asked = []

    class HasEveryStep:
        def __contains__(self, name):
            asked.append(name)
            return True

    visit = object.__new__(HomeSession)
    visit.group = GROUPS[group]
    visit.ring = SimpleNamespace(devices={DeviceType.GSME: None}, passed=HasEveryStep())
    install(visit)
    assert asked == passed


def test_a_step_is_noted_under_its_stored_name_and_one_with_none_is_refused():
    done = []

    @stored_as("_as_released")
    def renamed(visit, kind):
        done.append(kind)

    visit = SimpleNamespace(ring=SimpleNamespace(passed=["_as_released CHF"]))
    for kind in (DeviceType.CHF, DeviceType.ESME, DeviceType.ESME):
        HomeSession.once(visit, renamed, kind)
    assert (done, visit.ring.passed) == ([DeviceType.ESME], ["_as_released CHF", "_as_released ESME"])
    with pytest.raises(TypeError, match="has no stored name"):
        HomeSession.once(visit, lambda visit: None)
