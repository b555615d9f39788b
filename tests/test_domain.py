"""Schedules, reason codes, Working Days and pieces."""

from datetime import date, timedelta

import pytest

from domain.durations import read_duration
from domain.groups import GROUPS, GroupId
from domain.pieces import pieces
from domain.reason_codes import REASONS, lowest, reason_code
from domain.working_days import add_working_days
from tests.support import HOUR, shared


def test_the_wan_test_is_at_0_5_and_10_minutes_of_each_half_hour_for_48_hours():
    schedule = GROUPS["AA"].wan_test
    assert [schedule.offset(n) // timedelta(minutes=1) for n in range(7)] == [0, 5, 10, 30, 35, 40, 60]
    assert (schedule.attempts, schedule.offset(288)) == (288, 48 * HOUR)


def test_the_wake_up_is_every_2_hours_for_192():
    schedule = GROUPS["EB"].wan_test
    assert (schedule.attempts, schedule.offset(1), schedule.offset(96)) == (96, 2 * HOUR, 192 * HOUR)


def test_every_group_has_a_code_for_every_failure_that_is_not_one_groups_own():
    own = {"MA118", "MA120", "MA114", "MA528", "MA533"}
    for code in (code for code in REASONS if code.startswith("MA") and code not in own):
        for group in GroupId:
            assert group in REASONS[reason_code(code, group)].groups
    assert all(reason_code(group.cutover_failed, name) == group.cutover_failed for name, group in GROUPS.items())


def test_each_code_is_for_the_groups_that_table_a_1_marks():
    text = shared("specs/error-handling-and-retry.md").read_text()
    rows = [[cell.strip() for cell in line.split("|")] for line in text[text.index("Table A.1 - ") :].splitlines()]
    columns = (("AA", "BA", "CA"), ("CB",), ("DA",), ("EA",), ("EB",))
    marked = {
        row[1]: {group for cell, groups in zip(row[3:8], columns, strict=True) if "n/a" not in cell for group in groups}
        for row in rows
        if len(row) > 8 and row[1].startswith(("MA", "16.9."))
    }
    assert {code: reason.groups for code, reason in REASONS.items()} == marked


def test_the_lowest_code_that_the_group_has_wins():
    assert lowest(["MA112", "MA507"], "AA").code == "MA109"
    assert lowest(["MA112", "MA507"], "DA").code == "MA112"
    assert lowest([], "AA") is None


def test_working_days_skip_weekends_and_bank_holidays():
    assert add_working_days(date(2026, 12, 24), 1) == date(2026, 12, 29)


@pytest.mark.parametrize("text", ["", "soon", "5", "-1h", "1m2h", 5])
def test_a_duration_that_could_mean_two_things_is_refused(text):
    with pytest.raises(ValueError, match="like 90m"):
        read_duration(text)


def test_pieces_keep_the_order_and_the_type_and_only_the_last_is_short():
    assert list(pieces(b"abcde", 2)) == [b"ab", b"cd", b"e"]
    assert list(pieces((1, 2, 3, 4), 2)) == [(1, 2), (3, 4)]
    assert list(pieces([], 2)) == []
