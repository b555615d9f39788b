"""Generating random worlds from a seed, each as the document of a scenario file."""

from collections.abc import Iterator, Sequence
from random import Random
from typing import Any, get_args

from devices.emulator.state import Habit
from domain.groups import GROUPS, Family, GroupId
from domain.parties import FileType
from sandbox.scenario import SlipStep

Document = dict[str, Any]

_HOMES_TO_A_WORLD = 150
_HOMES_TO_A_REAL_WORLD = 30
_ONE_IN_ON_A_REAL_SERVER = 8
_GROUPS_TO_A_WORLD = 3
"""How many groups a world has. More would make many small file sets, and a file set costs more than a home."""
_STRANDS: dict[Family, Sequence[Document]] = {
    Family.DLMS: (
        {"rollback_fails": True, "wrong_serial": "CHF"},
        {"rollback_fails": True, "wrong_master_key": "ESME"},
    ),
    Family.TLS: ({"rollback_fails": True, "wrong_key": "ESME/G"}, {"inventory_refuses_hub": True}),
    Family.SUA: ({"wrong_master_key": "ESME"}, {"key_change_unanswered": "ESME"}),
}
"""The faults that leave a home stuck, so that it has a recovery in which an operator can slip."""


def worlds(seed: int, homes: int) -> Iterator[Document]:
    """Yield random scenarios that have this many homes between them.

    A few have terminations and resets. Those need a real server, which is slower and has no faults of the whole run.
    """
    chance, on_real_server = Random(seed), homes // _ONE_IN_ON_A_REAL_SERVER
    for size in _shares(homes - on_real_server, _HOMES_TO_A_WORLD):
        yield _world(chance, size, _run_faults(chance), ("cancel",), slips=0.1)
    for size in _shares(on_real_server, _HOMES_TO_A_REAL_WORLD):
        yield _world(chance, size, {}, ("terminate", "reset", "terminate", "reset", "cancel"), slips=0.8)


def _shares(total: int, most: int) -> list[int]:
    parts = -(-total // most)
    return [(total + each) // parts for each in range(parts)]


def _world(chance: Random, size: int, faults: Document, verbs: Sequence[str], slips: float) -> Document:
    groups = chance.sample(list(GroupId), _GROUPS_TO_A_WORLD)
    homes = [_home(chance, f"home-{number}", chance.choice(groups)) for number in range(1, size + 1)]
    for home in homes:
        if chance.random() < slips:
            _add_slip(chance, home, verbs)
    # Faults that outlast four days have their key renewals tried again and again. A lost SCF holds for sixty.
    repair = {"faults_end_after": chance.choice(("4d", "4d", "10d")), "operator_recovers_after": "70d"}
    return {
        "seed": chance.randrange(2**32),
        "expect": {"no_dead_ends": True},
        "faults": faults | repair,
        "installation": homes,
    }


def _run_faults(chance: Random) -> Document:
    files = [str(each) for each in FileType]
    mostly_late = files + ["MGF", "MEF", "SCF", "SCF", "COF"] * 2  # With no MCF or MVF, no home is touched.
    possible = {
        "withhold_file": (0.4, mostly_late),
        "tamper_file": (0.4, mostly_late),
        "replay_file": (0.4, files),
        "s1sp_unavailable_for": (0.15, ("10m", "1h")),
        "operator_resolves_after": (0.4, ("20h", "30h")),
        "requesting_party": (0.2, ("outside",)),
    }
    return {name: chance.choice(values) for name, (odds, values) in possible.items() if chance.random() < odds}


def _home(chance: Random, name: str, group: GroupId) -> Document:
    devices = [each for each in ("GSME", "PPMID", "IHD", "CAD") if chance.random() < (0.5 if each == "GSME" else 0.2)]
    statuses = ["active"] * 5 + ["dormant"] + ["mixed", "split"] * ("GSME" in devices)
    return {
        "name": name,
        "group": str(group),
        "devices": devices,
        "payment": chance.choice(("credit", "prepayment")),
        "status": chance.choice(statuses),
        "commissioned_by": chance.choice(("dcc", "dcc", "dcc", "supplier")),
        "faults": _faults(chance, group, devices),
    }


def _faults(chance: Random, group: GroupId, devices: Sequence[str]) -> Document:
    """Choose two to four faults for a home.

    Those that stop a home before cutover hide its others, and long silences are slow, so both are rare.
    """
    fitted, meters = ["ESME", *devices], ["ESME", *(each for each in devices if each == "GSME")]
    keyed = ["CHF", "GPF", "ESME", *meters]
    is_tls = GROUPS[group].family is Family.TLS
    keys = ["ESME/G"] if is_tls else ["ESME/Management", "ESME/Firmware", "CHF/DataCollection", "GPF/Management"]
    possible: dict[str, tuple[int, Sequence[object]]] = {
        "last_wan_contact": (1, ("6d", "8d")),
        "uncertified_model": (1, fitted),
        "second_supplier_silent": (1, (True,)),
        "already_in_inventory": (1, fitted),
        "supplier_changes_in": (2, ("1d", "50d", "90d")),
        "revoked_certificate": (1, meters),
        "blank_model": (1, fitted),
        "blank_firmware": (1, fitted),
        "overlong_model": (1, fitted),
        "cutover_failures": (6, (1, 1, 1, 1, 2, 3)),
        "missing_imsi": (3, (True,)),
        "hub_silent_for": (6, ["7m"] * 30 + ["1h"] * 19 + ["forever"]),
        "wrong_key": (6, keys),
        "wrong_master_key": (8, keyed),
        "wrong_serial": (6, keyed),
        "not_whitelisted": (5, fitted),
        "key_change_reply_lost": (12, keyed),
        "key_change_unanswered": (8, keyed),
        "inventory_refuses_hub": (8, (True,)),
        "rollback_fails": (14, (True,)),
        "supplier_replaced_after_validation": (6, (True,)),
        "message_loss": (12, (0.02, 0.05, 0.05, 0.1, 0.3)),
        "hub_drops_out_for": (6, ["7m"] * 25 + ["1h"] * 15 + ["6h"] * 9 + ["forever"]),
        "habits": (12, [_habits(chance)]),
    }
    if "GSME" in devices:
        possible["gsme_silent_for"] = (3, ("2h", "30h"))
    weights, wanted, drawn = [weight for weight, _ in possible.values()], chance.randint(2, 4), Document()
    while len(drawn) < wanted:
        [name] = chance.choices(list(possible), weights)
        drawn[name] = chance.choice(possible[name][1])
    return drawn


def _habits(chance: Random) -> list[str]:
    habits = [str(each) for each in Habit]
    return chance.sample(habits, chance.randint(1, len(habits)))


def _add_slip(chance: Random, home: Document, verbs: Sequence[str]) -> None:
    """Give a home a random slip of the operator's.

    A slip in a workflow of many homes would hide their faults, so it is rare, and rarer early in their migration.
    """
    verb, in_recovery = chance.choice(verbs), chance.random() < 0.35
    owner = "Recovery" if in_recovery else "MigrationDay"
    odds = {"cancel": (16, 3, 1), "terminate": (16, 4, 0), "reset": (1, 0, 0)}[verb]
    [of] = chance.choices(("Installation", "FileSet", owner), odds)
    is_wide = of != "Installation" and not in_recovery
    at = chance.choice(("commission-hub", "commission", "hand-back", "record") if is_wide else get_args(SlipStep))
    home["slip"] = {"verb": verb, "at": at, "of": of, "in_recovery": in_recovery}
    if in_recovery:
        home["faults"] |= chance.choice(_STRANDS[GROUPS[GroupId(home["group"])].family])
