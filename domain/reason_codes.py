"""The reason codes that we give, and the groups that have each (MEHRS Table A.1)."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from domain.checks import FailedCheck
from domain.groups import GroupId

_ALL = frozenset(GroupId)
_DA = frozenset({GroupId.DA})
_CB = frozenset({GroupId.CB})
_IE = frozenset({GroupId.AA, GroupId.BA, GroupId.CA})
_E = frozenset({GroupId.EA, GroupId.EB})


class Reason(NamedTuple):
    """The meaning of one reason code, and the groups that have it."""

    meaning: str
    groups: frozenset[GroupId]
    otherwise: tuple[str, ...] = ()
    """The nearest codes, for a group that Table A.1 does not give this one."""


class Verdict(NamedTuple):
    """The reason code that a group gives for a refusal, and the refusal's cause."""

    code: str
    cause: str
    """The real cause, in words. The nearest code that a group has may mean something else."""


REASONS: Mapping[str, Reason] = {
    "MA001": Reason("The SMSO has no electricity meter at this MPAN", _ALL - _DA, ("MA501",)),
    "MA002": Reason("The SMSO has no gas meter at this MPRN", _ALL - _DA, ("MA502",)),
    "MA003": Reason("The Migration Week is not a Monday", _ALL),
    "MA004": Reason("The Migration Week is over", _ALL - _DA, ("MA511",)),
    "MA005": Reason("The 'Migrate on' date is outside the Migration Week", _ALL),
    "MA006": Reason("The 'Migrate on' date is today or earlier", _ALL),
    "MA007": Reason("The SMSO knows another supplier, or none, for this MPAN", _ALL),
    "MA008": Reason("The SMSO knows another supplier, or none, for this MPRN", _ALL),
    "MA009": Reason("The supplier has both meters, but authorised only one", _ALL - _DA, ("MA513",)),
    "MA010": Reason("The ESME's supplier certificates are missing", _ALL),
    "MA011": Reason("The supplier certificates of the GPF or the GSME are missing", _ALL),
    "MA012": Reason("The DCC authorised a home that has an Active meter", _ALL),
    "MA013": Reason("The DCC authorised only one meter of a dual fuel home", _ALL),
    "MA014": Reason("The Dormant electricity meter has no registered supplier", _ALL),
    "MA015": Reason("The Dormant gas meter has no registered supplier", _ALL),
    "MA016": Reason("A certificate has a serial number but no issuer name", _ALL - _CB, ("MA010",)),
    "MA017": Reason("The SMSO has blocked the home from migration", _IE, ("MA117", "MA999", "MA114")),
    "MA018": Reason("One supplier's two meters are on separate rows", _IE | _DA, ("MA009",)),
    "MA101": Reason("The authorisation ran out before cutover", _ALL),
    "MA102": Reason("The SMSO no longer has the electricity meter", _ALL - _DA, ("MA514",)),
    "MA103": Reason("The SMSO no longer has the gas meter", _ALL - _DA, ("MA514",)),
    "MA104": Reason("The electricity supply has passed to another supplier", _ALL),
    "MA105": Reason("The gas supply has passed to another supplier", _ALL),
    "MA106": Reason("The home's other supplier has not authorised it", _ALL - _CB - _E, ("MA009",)),
    "MA107": Reason("A Dormant home now has an Active meter", _IE, ("MA012",)),
    "MA108": Reason("A Dormant home now has a gas meter that the DCC did not authorise", _ALL - _DA, ("MA013",)),
    "MA109": Reason("A device's model is not on the Central Products List", _ALL - _DA, ("MA518",)),
    "MA110": Reason("The devices are not an eligible combination", _ALL - _DA, ("MA518",)),
    "MA111": Reason("The devices have not been given their pre-migration configuration", _ALL),
    "MA112": Reason("Nothing has been heard from the hub for 7 days", _ALL),
    "MA113": Reason("The home failed the common validation checks", _ALL),
    "MA114": Reason("The SMSO is configuring the hub, or could not finish", _ALL - _DA, ("MA111",)),
    "MA115": Reason("The S1SP reported a failure", _ALL),
    "MA116": Reason("No valid MVF came back in time", _ALL - _CB, ("MA113",)),
    "MA117": Reason("The SMSO has blocked the home since it was authorised", _IE | _E, ("MA999", "MA114")),
    "MA118": Reason("The SIM could not be moved", _ALL - _CB - _DA),
    "MA119": Reason("The hub could not be configured for its new network", _IE, ("MA118", "MA120", "MA528")),
    "MA120": Reason("Every attempt to switch the SIM's APN failed", _CB),
    "MA121": Reason("The SMSO cannot reach the hub after rollback", _CB, ("MA115",)),
    "MA122": Reason("The Commissioning Party reported a failure", _ALL - _E, ("MA115",)),
    "MA999": Reason("Another failure, or a cancellation", _ALL - _CB - _E, ("MA114",)),
    "MA501": Reason("The SMSO does not know this MPAN", _DA, ("MA001",)),
    "MA502": Reason("The SMSO does not know this MPRN", _DA, ("MA002",)),
    "MA503": Reason("The SMSO has no hub linked to this MPAN or MPRN", _DA, ("MA001",)),
    "MA504": Reason("The home has been booked or migrated already", _DA, ("MA999", "MA114")),
    "MA505": Reason("The file authorises this home twice", _DA, ("MA999", "MA114")),
    "MA506": Reason("The hub's firmware is not eligible", _DA, ("MA109",)),
    "MA507": Reason("The ESME's firmware is not eligible", _DA, ("MA109",)),
    "MA508": Reason("The GSME's firmware is not eligible", _DA, ("MA109",)),
    "MA509": Reason("The home has only a gas meter", _DA, ("MA001",)),
    "MA510": Reason("No day that it was authorised for had room", _DA, ("MA101",)),
    "MA511": Reason("The authorisation came too late", _DA, ("MA004",)),
    "MA512": Reason("The row has no Migration Week", _DA, ("MA003",)),
    "MA513": Reason("The MPAN and MPRN do not match the SMSO's record of the home", _DA, ("MA002",)),
    "MA514": Reason("The SMSO no longer has this MPAN or MPRN", _DA, ("MA102",)),
    "MA515": Reason("The row has neither an MPAN nor an MPRN", _DA, ("MA001",)),
    "MA516": Reason("The ESME's payment card is another supplier's", _DA, ("MA007",)),
    "MA517": Reason("The GSME's payment card is another supplier's", _DA, ("MA008",)),
    "MA518": Reason("A product model is not eligible", _DA, ("MA109",)),
    **{
        code: Reason(f"{what} not as a migration needs", _DA, ("MA111",))
        for code, what in (
            ("MA519", "The debt settings are"),
            ("MA520", "The demand limit is"),
            ("MA521", "The event settings are"),
            ("MA524", "The prepayment settings are"),
            ("MA525", "The profile settings are"),
            ("MA526", "The UTRN price change limit is"),
            ("MA527", "The non-disconnection setting is"),
            ("MA530", "The meter's clock is"),
        )
    },
    "MA522": Reason("A meter is now linked to another MPAN or MPRN", _DA, ("MA102",)),
    "MA523": Reason("The SMSO could not reach the devices to verify their settings", _DA, ("MA111",)),
    "MA529": Reason("The home's devices have changed since its MCF was made", _DA, ("MA110",)),
    "MA531": Reason("Its supplier has withdrawn it", _DA, ("MA999", "MA101")),
    "MA528": Reason("The account could not be switched", _DA),
    "MA532": Reason("No valid SCF reached the Requesting Party", _DA, ("MA115",)),
    "MA533": Reason("The devices failed a check that comes before the MCF", _DA),
    "16.9.2.GT01": Reason("The gas meter has been silent for 24 hours", _DA),
    **{
        f"{step}.{number}": Reason(f"{meaning} the {meter}", _DA)
        for step, meter in (("16.9.1.ET01", "ESME"), ("16.9.2.GT02", "GSME"))
        for number, meaning in enumerate(
            (
                "The payment mode could not be read from",
                "VendPriceChangeHANLimit could not be set to zero on",
                "A zero-value Add Credit could not be sent to",
                "A zero-value Add Credit was not accepted by",
                "The PrepayFlag could not be stored for",
            ),
            start=1,
        )
    },
}


def code_for_step(failed: FailedCheck) -> str:
    """Return the reason code for a failed check of TMAD Table 16.9.

    Table A.1 has a code of its own for most of its steps and sub-steps, and the rest get MA533.
    """
    return next(code for code in (f"{failed.step}.{failed.data.sub_step}", failed.step, "MA533") if code in REASONS)


def lowest(codes: Iterable[str], group: GroupId) -> Verdict | None:
    """Return the lowest of these codes as the group has them, with its cause, or None if there are none.

    Where several codes fit, the lowest wins.
    """
    found = (Verdict(reason_code(code, group), REASONS[code].meaning) for code in codes)
    return min(found, key=lambda each: each.code, default=None)


def reason_code(code: str, group: GroupId) -> str:
    """Return this code if the group has it, or else the nearest that it has."""
    return next(each for each in (code, *REASONS[code].otherwise) if group in REASONS[each].groups)
