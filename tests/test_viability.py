"""Which homes the S1SP and the DCO will act for: TMAD Table 5.25, and each group's tables."""

import pytest

from activities.dco.viability import first_failed_step
from activities.s1sp.migration.viability import Entries, decrypt
from devices.emulator import handover
from domain.checks import StepFailed
from domain.groups import GROUPS
from domain.identifiers import MigrationHeader
from domain.parties import Party
from security.encryption import encrypt_group_information
from tests.support import REQUESTING_PARTY, add_home, changed


@pytest.fixture(scope="module")
def home_of(world):
    lists, made = world.reference.lists(), {}

    def get(group):
        if group not in made:
            home, site = add_home(world, group, "GSME")
            entry = handover.encrypted_entry(home, lists.rsa_key("s1sp-transport"), lists.rsa_key("dco-transport"))
            made[group] = site, handover.group_entry(home).hub, entry
        return made[group]

    return get


@pytest.fixture(scope="module")
def s1sp(world, home_of):
    decrypter = world.home.keys(Party.S1SP).decrypter

    def failed_step(group, hub=None, keys=None, **changes):
        site, details, entry = home_of(group)
        if keys:
            plaintext = changed(decrypt(entry, GROUPS[group], decrypter), **keys).to_xml()
            entry = changed(entry, for_s1sp=encrypt_group_information(plaintext, decrypter.key.public_key()))
        header = MigrationHeader(requesting_party=REQUESTING_PARTY, mcf_counter=1)
        parts = {"site": site, "validated": True, "hub": changed(details, **hub or {}), "encrypted": entry, **changes}
        try:
            Entries(header=header, group=group, **parts).keyring(decrypter)
        except StepFailed as failure:
            return failure.check.step
        return None

    return failed_step


@pytest.mark.parametrize("group", GROUPS)
def test_a_healthy_home_is_viable_for_both(s1sp, home_of, group):
    site, _, entry = home_of(group)
    assert s1sp(group) is None
    assert first_failed_step(entry, site, {entry.chf}, GROUPS[group]) is None


def test_a_home_is_in_the_mcf_and_has_passed_validation(s1sp, home_of):
    site, _, entry = home_of("AA")
    assert (s1sp("AA", site=None), s1sp("AA", validated=False)) == ("5.25.1.1", "5.25.1.2")
    assert first_failed_step(entry, None, {entry.chf}, GROUPS["AA"]) == "5.19(a)"
    assert first_failed_step(entry, site, set(), GROUPS["AA"]) == "5.19(b)"


@pytest.mark.parametrize(
    ("group", "hub", "step"),
    [
        ("AA", {"imsi": "12"}, "5.25.2.12.6.1"),
        ("AA", {"previous_apn": None}, "5.25.2.12.6.1"),
        ("BA", {"serial_numbers__esme": None}, "5.25.2.12.6.1"),
        ("CA", {"ip_address": "10.0.0"}, "5.25.2.14.7.1"),
        ("CB", {"imsi": None}, "5.25.2.14.7.1"),
        ("EA", {"previous_apn": None}, "5.25.2.15.6.1"),
        ("EB", {"serial_numbers__chf": None}, None),
    ],
)
def test_the_mgf_has_what_the_group_needs(s1sp, group, hub, step):
    assert s1sp(group, hub=hub) == step


@pytest.mark.parametrize(
    ("group", "key", "step"),
    [
        ("AA", "gpf__firmware__encryption_key", "5.25.3.12.8.1"),
        ("AA", "esme__management__prepayment_key", "5.25.3.12.8.1"),
        ("AA", "gsme__management__prepayment_key", "5.25.3.12.8.2"),
        ("BA", "chf__data_collection__authentication_key", "5.25.3.13.10.1"),
        ("BA", "esme__management__prepayment_key", None),
        ("CA", "esme__extended_data_collection__encryption_key", "5.25.3.14.9.1"),
        ("EA", "chf__device_certificate", "5.25.3.15.8.1"),
        ("EA", "esme__authentication_key", "5.25.3.15.8.1"),
        ("EB", "gsme__prepayment_key", "5.25.3.15.8.2"),
    ],
)
@pytest.mark.parametrize("value", [None, "ABCD"])
def test_the_mef_has_the_keys_that_the_group_needs(s1sp, group, key, value, step):
    assert s1sp(group, keys={key: value}) == step


@pytest.mark.parametrize(("group", "step"), [("AA", "12.7.1"), ("BA", "13.9.1"), ("CB", "14.8.1"), ("EA", "15.7.1")])
def test_the_dco_needs_every_master_key(home_of, group, step):
    site, _, entry = home_of(group)
    masters = entry.master_keys
    for place in range(len(masters)):
        lacking = changed(entry, for_dco__master_keys=masters[:place] + masters[place + 1 :])
        assert first_failed_step(lacking, site, {entry.chf}, GROUPS[group]) == step


def test_table_16_7(home_of):
    site, _, entry = home_of("DA")
    esme, gsme = entry.sua_keys

    def failed(sua_keys, site=site, masters=()):
        altered = changed(entry, for_dco__sua_keys=sua_keys, for_dco__master_keys=masters)
        return first_failed_step(altered, site, {entry.chf}, GROUPS["DA"])

    assert failed((esme, gsme), masters=home_of("AA")[2].master_keys) == "16.7.1"
    assert failed((gsme,)) == failed((esme, esme, gsme)) == "16.7.2"
    assert failed((esme,)) == failed((esme, gsme, gsme)) == "16.7.3"
    assert failed((esme, gsme), site=changed(site, gsme=None)) == "16.7.4"
    assert failed((esme, changed(gsme, public_key=""))) == "16.7.5"
