"""Everything that differs between groups, as one table (TMAD clauses 12 to 16, MEHRS 2.5 and 3)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import timedelta
from enum import StrEnum
from typing import Self

from domain.parties import FileType
from domain.schedules import RetrySchedule


class GroupId(StrEnum):
    """The ID of a TMAD Group. It is read in either case, and with any spaces around it."""

    AA = "AA"
    BA = "BA"
    CA = "CA"
    CB = "CB"
    DA = "DA"
    EA = "EA"
    EB = "EB"

    @classmethod
    def _missing_(cls, value: object) -> Self | None:
        return next((group for group in cls if group == str(value).strip().upper()), None)


class Family(StrEnum):
    """The protocol that a group's devices speak. Its value is the appendix of the TMAD that installs them."""

    DLMS = "A"
    TLS = "B"
    SUA = "C"


@dataclass(frozen=True, kw_only=True)
class Group:
    """The retry schedules, step numbers and rules of one group."""

    family: Family
    cutover: RetrySchedule
    cutover_failed: str
    """The reason code when every cutover attempt has failed."""
    configuration_failed: str = "MA119"
    """The reason code when cutover has failed because the hub could not be configured."""
    wan_test: RetrySchedule | None
    wan_test_step: str = ""
    commission_hub_step: str
    file_structure_step: str
    sim_back_step: str
    """The step of Installation Rollback that gives the hub's connection back to the SMSO."""
    delete_keys_step: str
    undo_step: str = ""
    """The step of Installation Rollback that puts the devices back as they were, if anything can be put back."""
    group_file_step: str = ""
    group_file_needs: tuple[str, ...] = ()
    master_key_step: str = ""
    credentials_step: str = ""
    gas_credentials_step: str = ""

    esme_on_whitelist: bool = False
    gpf_only_with_gsme: bool = False
    prepayment_key_always: bool = False
    """Whether the MEF holds a PrepaymentKey for a meter in credit mode too (Table 12.8)."""
    prepayment_needs: tuple[str, ...] = ()
    """The keys that the MEF holds for a meter in prepayment mode, besides its PrepaymentKey (ET07.8, GT02.9)."""
    checks_esme_prepayment_keys: bool = True
    """Whether ET07.8 applies. GT02.9 always does."""
    checks_gsme_serial: bool = False

    checked_before_mcf: bool = False
    """Whether the devices are checked before there is an MCF (Table 16.9)."""
    cutover_replaces_certificate: bool = False
    rising_counters: bool = False
    """Whether the S1SP applies the right-hand column of Table 5.9."""
    resubmits: bool = False
    """Whether a home whose file set fails after cutover goes into a new MCF, and not back to the SMSO."""
    resubmission_skips_wan_check: bool = False
    smso_locked_out_afterwards: bool = False
    """Whether the SMSO loses its access to a migrated hub (Post Migration Configuration, 14.14)."""
    has_utrn_period: bool = False
    one_supplier_to_a_file: bool = False
    """Whether a file may have only one supplier's homes.

    Affiliates cannot then act for each other, and a Dormant home needs its certificates (4.24A, 4.32A, 4.38).
    """
    withdraws_whole_day: bool = False
    """Whether withdrawing one home also withdraws its supplier's other homes of that day (TMAD 4.23A)."""

    @property
    def keeps_mef_keys(self) -> bool:
        """Return whether a migration leaves some of the MEF's keys in use, to be replaced afterwards (3.14A)."""
        return self.family is Family.DLMS

    @property
    def s1sp_file_set(self) -> frozenset[FileType]:
        """Return the types of file that the S1SP needs for a complete file set."""
        return DCO_FILE_SET | {FileType.MGF} if self.group_file_step else DCO_FILE_SET


def usual_group(smso: str) -> GroupId:
    """Return the group to assume for a row that names no home that the SMSO knows.

    It decides which column of MEHRS Table A.1 applies.
    """
    return {"MDS": GroupId.CB, "SCM": GroupId.DA, "BRG": GroupId.EA, "NPW": GroupId.EB}.get(smso, GroupId.AA)


USUAL_SMSO: Mapping[GroupId, str] = {
    GroupId.AA: "CGI",
    GroupId.BA: "CGI",
    GroupId.CA: "CGI",
    GroupId.CB: "MDS",
    GroupId.DA: "SCM",
    GroupId.EA: "BRG",
    GroupId.EB: "NPW",
}
"""The SMSO that is asked about a home of each group, where nothing says whose the home is."""

DCO_FILE_SET = frozenset({FileType.MCF, FileType.MVF, FileType.MEF})

THREE_TRIES = RetrySchedule(rounds=3, period=timedelta(minutes=5))

_AA = Group(
    family=Family.DLMS,
    cutover=THREE_TRIES,
    cutover_failed="MA118",
    wan_test=RetrySchedule(rounds=96, period=timedelta(minutes=30), burst=3, gap=timedelta(minutes=5)),
    wan_test_step="12.9.1.ET01",
    commission_hub_step="12.9.7.DP01",
    file_structure_step="12.15",
    sim_back_step="12.10.3",
    delete_keys_step="12.10.2",
    undo_step="12.10.3",
    group_file_step="12.6.1",
    group_file_needs=("imsi", "previous_apn", "serial_numbers"),
    master_key_step="12.7.1",
    credentials_step="12.8.1",
)
_CA = replace(
    _AA,
    group_file_step="14.7.1",
    group_file_needs=("imsi", "ip_address", "previous_apn", "serial_numbers"),
    master_key_step="14.8.1",
    credentials_step="14.9.1",
    prepayment_needs=("prepayment_wrapper_key",),
)
_EA = Group(
    family=Family.TLS,
    cutover=THREE_TRIES,
    cutover_failed="MA114",
    configuration_failed="MA114",
    wan_test=RetrySchedule(rounds=96, period=timedelta(hours=2)),
    wan_test_step="15.9.1.ET01",
    commission_hub_step="15.9.6.DP01",
    file_structure_step="15.3",
    sim_back_step="15.10.4",
    delete_keys_step="15.10.2",
    undo_step="15.10.3",
    group_file_step="15.6.1",
    group_file_needs=("imsi", "previous_apn"),
    master_key_step="15.7.1",
    credentials_step="15.8.1",
    gas_credentials_step="15.8.2",
    esme_on_whitelist=True,
    cutover_replaces_certificate=True,
    rising_counters=True,
    one_supplier_to_a_file=True,
    resubmits=True,
)

GROUPS: Mapping[GroupId, Group] = {
    GroupId.AA: replace(
        _AA, gas_credentials_step="12.8.2", esme_on_whitelist=True, gpf_only_with_gsme=True, prepayment_key_always=True
    ),
    GroupId.BA: replace(
        _AA,
        master_key_step="13.9.1",
        credentials_step="13.10.1",
        prepayment_needs=("wrapped_prepayment_key",),
        checks_gsme_serial=True,
    ),
    GroupId.CA: _CA,
    GroupId.CB: replace(
        _CA,
        cutover=RetrySchedule(rounds=15, period=timedelta(minutes=20)),
        cutover_failed="MA120",
        checks_esme_prepayment_keys=False,
        resubmits=True,
        resubmission_skips_wan_check=True,
        smso_locked_out_afterwards=True,
    ),
    GroupId.DA: Group(
        family=Family.SUA,
        cutover=THREE_TRIES,
        cutover_failed="MA528",
        wan_test=None,
        commission_hub_step="16.10.3.DP01",
        file_structure_step="16.16",
        sim_back_step="16.11.1",
        delete_keys_step="5.27(b)(iii)",
        checked_before_mcf=True,
        has_utrn_period=True,
        withdraws_whole_day=True,
    ),
    GroupId.EA: _EA,
    GroupId.EB: replace(_EA, cutover=RetrySchedule(rounds=2, period=timedelta(hours=1))),
}
