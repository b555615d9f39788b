"""A check that is written is made: none can be left out of its table, or of the function that is its table."""

import ast

import pytest

from activities.s1sp.migration.viability import HUB_DETAIL_CHECKS
from domain.checks import NO_DATA, Table
from domain.groups import GROUPS
from tests.support import ROOT

PACKAGES = ("activities", "cli", "domain", "sandbox", "schemas", "security", "storage", "workflows")
HOLDERS_OF_CHECKS = (
    "activities/**/*checks.py",
    "activities/*/viability.py",
    "activities/common/inbox.py",
    "activities/dsp/smets2/conditions.py",
    "activities/dsp/device_requests.py",
    "activities/dsp/non_device.py",
    "activities/dsp/request_log.py",
    "activities/s1sp/migration/appendix_*.py",
    "activities/s1sp/duis/service.py",
    "schemas/user_files/authorisation_checks.py",
    "security/authentication.py",
)


def names_used(source):
    nodes = list(ast.walk(ast.parse(source)))
    names = {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load)}
    return names | {node.attr for node in nodes if isinstance(node, ast.Attribute)}


def is_a_row(function):
    return any(".row(" in ast.unparse(each) for each in function.decorator_list)


def never_made(source, used_elsewhere):
    """The functions that are in no Table, and that nothing calls. A private one must be called in its own module."""
    used_here = names_used(source)
    functions = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.FunctionDef)]
    names = [each.name for each in functions if not is_a_row(each) and not each.name.endswith("__")]
    return [name for name in names if name not in used_here and (name[0] == "_" or name not in used_elsewhere)]


@pytest.fixture(scope="module")
def used_in_the_product():
    paths = (path for package in PACKAGES for path in (ROOT / package).rglob("*.py"))
    return set().union(*(names_used(path.read_text()) for path in paths))


@pytest.mark.parametrize("pattern", HOLDERS_OF_CHECKS)
def test_every_check_is_in_a_table_or_is_called(pattern, used_in_the_product):
    found = {path.name: never_made(path.read_text(), used_in_the_product) for path in ROOT.glob(pattern)}
    assert found
    assert {name: checks for name, checks in found.items() if checks} == {}


@pytest.mark.parametrize(
    ("path", "old", "new", "lost"),
    [
        ("activities/duis/request_checks.py", "self._check_eligibility()", "pass", "_check_eligibility"),
        ("activities/duis/request_checks.py", "self._table_8_7_3()", "pass", "_table_8_7_3"),
        (
            "activities/validator/checks.py",
            '@TABLE_5_10.row("5.10.18")',
            '@check("5.10.18")',
            "the_ihd_and_cad_have_their_own_device_types",
        ),
    ],
)
def test_a_check_that_is_left_out_is_named(path, old, new, lost, used_in_the_product):
    assert never_made((ROOT / path).read_text().replace(old, new), used_in_the_product) == [lost]


def test_writing_a_row_puts_it_in_its_table():
    table = Table("9.9")

    @table.row("9.9.1")
    def the_number_is_even(number):
        return [NO_DATA] * (number % 2)

    assert [(failed.step, failed.detail) for row in table for failed in row(3)] == [
        ("9.9.1", "Required: the number is even")
    ]


@pytest.mark.parametrize("step", ["9.9.1", "9.9.3", "9.8.2"])
def test_a_table_refuses_a_repeat_a_gap_and_another_tables_row(step):
    table = Table("9.9")
    table.row("9.9.1")(list)
    with pytest.raises(ValueError, match=r"the next row of Table 9\.9 is 9\.9\.2"):
        table.row(step)(list)


def test_each_check_of_a_hubs_details_applies_to_some_group():
    assert {name for group in GROUPS.values() for name in group.group_file_needs} == set(HUB_DETAIL_CHECKS)
