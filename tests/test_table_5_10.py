"""Each row of TMAD Table 5.10, with its SupportingData."""

from datetime import timedelta

import pytest

from activities.validator.checks import TABLE_5_10, Facts, validate
from domain.checks import SupportingData
from domain.devices import DeviceType
from domain.identifiers import NULL_CERTIFICATE_ID, CertificateId
from domain.working_days import add_working_days
from sandbox.world import catalogue
from schemas.migration_files.installation import CertificateIdElement, DeviceDetail
from storage.reference import Registrations
from storage.tables.reference import RegistrationRow
from tests.support import NOW, add_home, changed

UNKNOWN = CertificateId(serial="12345", issuer="CN=T1,OU=07")
LAST_DAY = add_working_days(NOW.date(), 29)


@pytest.fixture(scope="module")
def site(world):
    return add_home(world, "AA", "GSME", "PPMID", "IHD", "CAD")[1]


@pytest.fixture(scope="module")
def check(world, site):
    def failures(inventory=(), registered=None, **changes):
        rows = dict(world.reference.registrations([site.esme.mpan, site.gsme.mprn]).rows)
        if registered:
            mpxn, day, update = registered
            now = rows[mpxn][0]
            fields = {"supplier": now.supplier, "network_operator": now.network_operator, **update}
            rows[mpxn] = [now, RegistrationRow(effective_from=day, **fields)]
        changes = {k: CertificateIdElement.of(v) if isinstance(v, CertificateId) else v for k, v in changes.items()}
        facts = Facts(
            group="AA",
            now=NOW,
            no_change_until=LAST_DAY,
            lists=world.reference.lists(),
            registrations=Registrations(rows),
            inventory=set(inventory),
        )
        return [(each.step, each.data) for each in validate(changed(site, **changes), facts)]

    return failures


def device(each):
    return SupportingData(device_id=each.id)


def certificates(*ids):
    return SupportingData(certificates=ids)


def test_the_table_has_every_row_in_order():
    assert [row.step for row in TABLE_5_10] == [f"5.10.{number}" for number in range(1, 19)]


def test_a_healthy_home_passes(check):
    assert check() == []


def test_a_home_with_only_null_certificates_passes(check, site):
    names = ("critical_supplier", "non_critical_supplier", "critical_network", "non_critical_network")
    places = [
        f"{kind}__{name}" for kind in ("esme", "gpf", "gsme") for name in names if getattr(getattr(site, kind), name)
    ]
    assert check(**dict.fromkeys(places, NULL_CERTIFICATE_ID)) == []


def test_1_to_3_a_model_that_is_on_no_list(check, site):
    failed = check(gsme__detail__firmware="0000DEAD")
    assert failed == [("5.10.1", device(site.gsme)), ("5.10.2", device(site.gsme)), ("5.10.3", SupportingData())]


def test_1_a_model_of_another_device_type(check, site):
    assert ("5.10.1", device(site.ppmid)) in check(ppmid__detail=site.esme.detail)


def test_2_and_3_a_model_of_another_group(check, site):
    failed = check(esme__detail=DeviceDetail.of(catalogue.model("BA", DeviceType.ESME)))
    assert failed == [("5.10.2", device(site.esme)), ("5.10.3", SupportingData())]


def test_4_each_device_in_the_inventory_is_named_in_order(check, site):
    assert check(inventory=[site.cad.id, site.gpf.id]) == [("5.10.4", device(site.gpf)), ("5.10.4", device(site.cad))]


@pytest.mark.parametrize(("kind", "step"), [("esme", "5.10.5"), ("gpf", "5.10.6"), ("gsme", "5.10.7")])
def test_5_to_7_an_invalid_certificate_is_named(check, kind, step):
    assert check(**{f"{kind}__non_critical_supplier": UNKNOWN})[0] == (step, certificates(UNKNOWN))


@pytest.mark.parametrize(
    ("kind", "role", "other", "step"),
    [
        ("esme", "supplier", "SUPP02", "5.10.8"),
        ("esme", "supplier", None, "5.10.8"),
        ("esme", "network", "GT0001", "5.10.11"),
        ("gsme", "supplier", "SUPP02", "5.10.13"),
        ("gpf", "supplier", "SUPP02", "5.10.13"),
        ("gpf", "supplier", None, "5.10.13"),
        ("gpf", "network", "DNO001", "5.10.16"),
    ],
)
def test_8_11_13_16_a_pair_of_certificates_names_one_party(check, site, world, kind, role, other, step):
    second = world.manifest.certificates[other][1] if other else NULL_CERTIFICATE_ID
    first = getattr(getattr(site, kind), f"critical_{role}").id
    assert check(**{f"{kind}__non_critical_{role}": second}) == [(step, certificates(first, second))]


@pytest.mark.parametrize(
    ("meter", "field", "holder", "slot", "step"),
    [
        ("esme", "supplier", "esme", "critical_supplier", "5.10.9"),
        ("esme", "network_operator", "esme", "critical_network", "5.10.12"),
        ("gsme", "supplier", "gsme", "critical_supplier", "5.10.14"),
        ("gsme", "network_operator", "gpf", "critical_network", "5.10.17"),
    ],
)
def test_9_12_14_17_the_party_is_the_registered_one(check, site, meter, field, holder, slot, step):
    failed = check(registered=(getattr(site, meter).mpxn, NOW.date(), {field: "OTHER1"}))
    assert failed == [(step, certificates(getattr(getattr(site, holder), slot).id))]


@pytest.mark.parametrize(("meter", "step"), [("esme", "5.10.10"), ("gsme", "5.10.15")])
def test_10_and_15_no_change_of_supplier_within_29_working_days(check, site, meter, step):
    mpxn, rival = getattr(site, meter).mpxn, {"supplier": "OTHER1"}
    assert check(registered=(mpxn, LAST_DAY, rival)) == [(step, SupportingData())]
    assert check(registered=(mpxn, LAST_DAY + timedelta(days=1), rival)) == []
    assert check(registered=(mpxn, LAST_DAY, {"network_operator": "OTHER1"})) == []


def test_18_the_ihd_and_cad_have_their_own_device_types(check, site):
    assert check(ihd__detail=site.cad.detail) == [("5.10.18", device(site.ihd))]


def test_8_a_certificate_with_the_wrong_key_usage_names_nobody(check, site):
    critical = site.esme.critical_supplier.id
    assert check(esme__non_critical_supplier=critical) == [("5.10.8", certificates(critical, critical))]
