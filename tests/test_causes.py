"""A failure is explained by its real cause, and its remedy is one that can work."""

import pytest

from domain.causes import CAUSES, Cause
from domain.checks import FailedCheck
from domain.explanations import DAY_CANCELLED, WITHDRAWN, cause_of, cause_of_refusal
from domain.groups import GroupId
from domain.outcomes import Failure, Outcome, Result
from domain.reason_codes import REASONS, lowest, reason_code
from domain.remedies import Remedy, remedy_for_reason
from domain.steps import STEPS
from operations.reporting.status import find
from storage.state_folder import StateFolder
from tests.commands import data, smets1
from tests.support import case, play, scenario

HUB = "06-A7-3C-91-00-00-01-01"


def advice(explanation):
    return explanation.who, explanation.action


async def causes_in(plot, tmp_path):
    """What `smets1 status` and the suppliers' reports say of each home."""
    report = await play(plot, tmp_path)
    return [find(StateFolder(tmp_path / "home"), each.chf).homes[0].cause for each in report.installations]


async def test_a_home_whose_mef_the_dco_has_discarded_is_told_so_in_each_family(tmp_path, monkeypatch):
    monkeypatch.setenv("SMETS1_POLICY__DCO_UNUSED_WINDOW", "3h")
    plot = scenario(case("AA"), case("EA"), case("DA", "GSME"), s1sp_unavailable_for="4h")
    causes = await causes_in(plot, tmp_path)
    assert [each.code for each in causes] == ["12.9.1.ET02", "15.9.5.ET05", "16.10.1.GT03"]
    for each in causes:
        assert each.meaning.startswith("The DCO discarded the MEF")
        assert advice(each) == Remedy.AUTHORISE_UNCHANGED.value


async def test_a_home_whose_details_outlasted_the_dcos_60_days_is_told_so(tmp_path, monkeypatch):
    monkeypatch.setenv("SMETS1_POLICY__DCO_RETENTION", "1h")
    plot = scenario(case("AA"), case("AA", faults={"hub_silent_for": "2h"}))
    _, late = await causes_in(plot, tmp_path)
    assert ("TMAD 5.17" in late.meaning, advice(late)) == (True, Remedy.AUTHORISE_UNCHANGED.value)


async def test_each_cause_of_one_step_has_its_own_remedy(tmp_path):
    remedies = [
        ("12.9.1.ET08", Remedy.MEND_SMSO_DATA, case("AA", faults={"wrong_master_key": "ESME"})),
        ("12.9.1.ET08", Remedy.CHECK_DEVICE, case("AA", faults={"key_change_unanswered": "ESME"})),
        ("12.9.1.ET05", Remedy.MEND_SMSO_DATA, case("AA", faults={"wrong_serial": "CHF"})),
        ("12.9.1.ET05", Remedy.CHECK_HAN, case("AA", faults={"not_whitelisted": "ESME"})),
        ("15.9.1.ET01", Remedy.CHECK_HAN, case("EA", faults={"not_whitelisted": "ESME"})),
        ("12.9.1.ET08", Remedy.RESCHEDULE, case("AA", status="dormant", faults={"wrong_master_key": "ESME"})),
        ("12.9.7.DP01", Remedy.MEND_FOR_NEXT_TIME, case("AA", faults={"inventory_refuses_hub": True})),
    ]
    causes = await causes_in(scenario(*(each for *_, each in remedies)), tmp_path)
    assert [(each.code, advice(each)) for each in causes] == [(step, remedy.value) for step, remedy, _ in remedies]


async def test_a_stranded_home_is_told_what_stranded_it_and_what_began_that(tmp_path):
    plot = scenario(case("AA", faults={"wrong_master_key": "ESME", "rollback_fails": True}))
    [cause] = await causes_in(plot, tmp_path)
    assert (cause.code, advice(cause)) == ("12.10.3", Remedy.RECOVER.value)
    assert "The SMSO refused what the S1SP asked of it. Before that it failed 12.9.1.ET08" in cause.meaning


def test_a_refused_handover_does_not_hide_the_step_that_stopped_commissioning():
    failed = (FailedCheck(step="6.3.11"), FailedCheck(step="6.3.13"))
    cause = cause_of(Outcome(chf=HUB, result=Result.PART_COMMISSIONED, failed=failed))
    assert (cause.code, advice(cause)) == ("6.3.13", Remedy.RECOVER.value)


def test_explain_names_the_dcos_timers_at_a_step_that_they_can_fail():
    assert "192 hours of TMAD 5.16" in smets1("explain", "15.9.5.ET05").stdout
    assert data("explain", "12.9.1.ET04")["other_causes"] == []


def test_every_cause_is_explained():
    assert CAUSES.keys() == set(Cause)


@pytest.mark.parametrize("result", [Result.ROLLED_BACK, Result.NOT_STARTED])
def test_no_home_that_has_ended_with_its_smso_is_sent_to_an_incident_or_a_recovery(result):
    of_no_home = ("defect",)
    for step in STEPS.keys() - {each for each in STEPS if each.startswith("6.3.") or each in of_no_home}:
        outcome = Outcome(chf=HUB, result=result, failed=Failure.at(step, "", "MA115").checks)
        action = cause_of(outcome).action
        assert not any(each in action for each in ("resolve the Incident", "smets1 recover", "smets1 resume")), step


@pytest.mark.parametrize("group", GroupId)
def test_a_group_that_has_only_a_near_code_still_gets_the_remedy_for_the_real_cause(group):
    for code in (each for each in REASONS if group in REASONS[each].groups or REASONS[each].otherwise):
        if any(group in REASONS[each].groups for each in (code, *REASONS[code].otherwise)):
            verdict = lowest([code], group)
            assert advice(cause_of_refusal(verdict.code, f"{verdict.cause}.")) == remedy_for_reason(code).value, code
    for code, note in (("MA531", WITHDRAWN), ("MA999", DAY_CANCELLED)):
        outcome = Outcome(chf=HUB, result=Result.NOT_STARTED, reason_code=reason_code(code, group), note=f"{note}.")
        assert advice(cause_of(outcome)) == Remedy.AUTHORISE_AGAIN.value
