"""No combination of faults, and no activity that runs twice, loses a meter."""

import asyncio
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from domain.groups import GroupId
from domain.outcomes import WITH_THE_DCC
from tests.support import Around, case, play, scenario


@st.composite
def homes(draw, group):
    devices = draw(st.lists(st.sampled_from(["GSME", "PPMID", "IHD", "CAD"]), unique=True, max_size=2))
    keyed = st.sampled_from(["CHF", "GPF", "ESME", "ESME", *(["GSME"] if "GSME" in devices else [])])
    any_device = st.sampled_from(["ESME", *devices])
    possible = {
        "last_wan_contact": st.sampled_from(["6d", "8d"]),
        "uncertified_model": any_device,
        "already_in_inventory": any_device,
        "supplier_changes_in": st.sampled_from(["1d", "90d"]),
        "revoked_certificate": st.just("ESME"),
        "cutover_failures": st.sampled_from([1, 2, 99]),
        "missing_imsi": st.just(True),
        "hub_silent_for": st.sampled_from(["7m", "3h"]),
        "wrong_key": st.sampled_from(["ESME/G", "ESME/Management", "CHF/DataCollection", "GPF/Firmware"]),
        "wrong_master_key": keyed,
        "wrong_serial": keyed,
        "not_whitelisted": any_device,
        "key_change_reply_lost": keyed,
        "key_change_unanswered": keyed,
        "inventory_refuses_hub": st.just(True),
        "rollback_fails": st.just(True),
        "supplier_replaced_after_validation": st.just(True),
    } | ({"gsme_silent_for": st.sampled_from(["2h", "30h"])} if "GSME" in devices else {})
    names = draw(st.permutations(sorted(possible)))[: draw(st.sampled_from([2, 1, 3]))]
    return case(
        group,
        *devices,
        faults={name: draw(possible[name]) for name in names},
        payment=draw(st.sampled_from(["prepayment", "credit"])),
        commissioned_by=draw(st.sampled_from(["dcc", "dcc", "supplier"])),
        status=draw(
            st.sampled_from(["active", "active", "dormant", *(["mixed", "split"] if "GSME" in devices else [])])
        ),
    )


@st.composite
def scenarios(draw):
    groups = draw(st.permutations(list(GroupId)))[:3]
    files = st.sampled_from(["MEF", "MGF", "SCF", "MVF", "COF", "MCF"])
    astray = {"withhold_file": files, "tamper_file": files, "replay_file": files}
    other = {"s1sp_unavailable_for": st.just("2h"), "operator_resolves_after": st.sampled_from(["20h", "30h"])}
    faults = draw(st.fixed_dictionaries({}, optional=astray | other))
    return scenario(*(draw(homes(group)) for group in groups for _ in range(3)), **faults)


@pytest.mark.sweep
@settings(max_examples=4, phases=[Phase.generate], suppress_health_check=list(HealthCheck))
@given(scenarios())
def test_every_home_ends_and_its_outcome_agrees_with_the_devices(plot):
    with tempfile.TemporaryDirectory() as folder:
        report = asyncio.run(play(plot, Path(folder)))
    for home in report.installations:
        assert home.outcome
        if home.outcome == "stranded":
            assert any(incident.chf == home.chf for incident in report.incidents)
        else:
            assert home.controlled_by == ("dcc" if home.outcome in WITH_THE_DCC else "smso")
        assert (home.reason_code is None) <= (home.outcome in ("commissioned", "migrated"))


async def test_every_activity_can_run_twice(tmp_path):
    async def twice(info, activity):
        await activity()
        return await activity()

    done = {"outcome": "commissioned", "failed_steps": [], "cutover_attempts": 1, "migration_headers": 1}
    back = {"outcome": "rolled-back", "controlled_by": "smso"}
    plot = scenario(
        *(case(group, "GSME", "PPMID", payment="prepayment", expect=done) for group in ("CB", "DA", "EA")),
        case("CB", "PPMID", faults={"not_whitelisted": "PPMID"}, expect=back),
        case("EA", faults={"wrong_master_key": "ESME"}, expect=back),
    )
    assert (await play(plot, tmp_path, Around(twice))).incidents == []
