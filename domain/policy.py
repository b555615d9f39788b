"""The durations and limits of a migration. Workflows get them as input, so that a change cannot break a replay."""

import re
from datetime import timedelta
from typing import Annotated, Literal

from pydantic import AfterValidator, ConfigDict, Field, NonNegativeInt, PositiveInt

from domain.durations import Duration
from domain.groups import GROUPS, GroupId
from domain.model import Value
from domain.parties import Party
from domain.schedules import RetrySchedule


def _s1sp_name(name: str) -> str:
    """Return a further S1SP's name, or raise ValueError if it will not do.

    It becomes part of a folder's, a schema's and a task queue's name. `smets1-s1sp-presence` is taken.
    """
    if not re.fullmatch("[a-z][a-z0-9]{0,19}", name) or name == "presence":
        raise ValueError("an S1SP's name is a lower-case letter and up to 19 more or digits, and is not `presence`")
    return name


class NoticePeriods(Value):
    """A notice period in Working Days, for most Dormant homes and for those that are recently Dormant."""

    model_config = ConfigDict(extra="forbid")

    usual: NonNegativeInt
    recently_dormant: NonNegativeInt


class Policy(Value):
    """The durations and limits of a migration, which are the `policy` table of the settings."""

    validation_window: Duration = timedelta(hours=24)
    """How long the Requesting Party waits for an MVF before it gives MA116."""
    file_set_window: Duration = timedelta(hours=24)
    """How long a party waits for the rest of a file set (TMAD 5.12(a), 5.18 and 5.24)."""
    dco_unused_window: Duration = timedelta(hours=192)
    """How long the DCO keeps an MEF of which the S1SP has used nothing (TMAD 5.16)."""
    dco_retention: Duration = timedelta(days=60)
    """How long the DCO keeps a home's keys that the S1SP has not asked for (TMAD 5.17)."""
    commissioning_retention: Duration = timedelta(days=60)
    """How long the Commissioning Party keeps an MCF, at most (TMAD 6.2)."""
    report_after: Duration = timedelta(minutes=55)
    """How long an outcome may wait for others: short enough to send its SCF or COF inside 60 minutes (5.28, 6.4)."""
    prompt_reports: NonNegativeInt = 20
    """How many SCFs, and how many COFs, a file set sends without waiting for its sleeping homes to join them."""
    incident_hold: Duration = timedelta(hours=72)
    """How long an Incident holds a home: the target resolution time of category 3 (TMAD 3.5)."""
    take_up_after: Duration = timedelta(seconds=20)
    """How long a home whose workflow was terminated or reset is left alone, for the step that was in hand to end."""
    replay_window: Duration = timedelta(days=60)
    """How long a file's counter is remembered, so that a file that repeats it is refused (TMAD Table 5.9)."""
    wan_contact_within: Duration = timedelta(days=7)
    """How recently the SMSO must have heard from a hub for it to be cut over (TMAD 5.12(c))."""
    gsme_contact_within: Duration = timedelta(hours=24)
    """How recently the hub must have heard from its gas meter (TMAD Tables A3 and C2)."""
    device_checks_within: Duration = timedelta(days=7)
    """How long a DA home's checks hold before they are made again (TMAD 16.9)."""
    supplier_change_working_days: NonNegativeInt = 29
    """The Working Days ahead within which a change of supplier fails a home (TMAD 5.10.10 and 5.10.15)."""
    utrn_period: Duration = timedelta(hours=336)
    """How long a migrated meter's top-ups still work through its SMSO: the UTRN Period of TMAD 3.14B."""
    sua_lifetime: Duration = timedelta(minutes=15)
    """The SUA Time Expiry Constraint of MEHRS 3.3."""
    resubmissions: NonNegativeInt = 2
    """How many times a home may go into a new MCF."""
    file_set_size: int = Field(default=120, ge=1, le=300)
    """The most homes in one file set. It bounds a FileSet's history, as docs/performance.md says."""
    canary: NonNegativeInt = 20
    """How many homes of a combination of device models go first, if it has not migrated yet. 0 for no canary."""
    breaker: NonNegativeInt = 10
    """How many failures at one step stop a combination, if they are most of its recent homes. 0 for no breaker."""
    busy_file_sets: PositiveInt = 5
    """How many of a day's file sets may have homes at work at once."""
    file_sets_to_a_shift: int = Field(default=200, ge=1, le=250)
    """How many file sets one MigrationDay begins before another takes over, which bounds its history."""
    late_files: Literal["accept", "refuse"] = "accept"
    """What becomes of an authorisation that misses the Thursday cut-off (TMAD 4.37)."""
    daily_capacity: PositiveInt = 50_000
    """How many homes of one SMSO are begun in a day."""
    flat_allocation: NonNegativeInt = 100
    """How much of each supplier's daily demand is met before any is scaled."""
    material_shortfall_percent: int = Field(default=10, ge=0, le=100)
    """How far a supplier's week must fall short of its commitment for it to be told (TMAD 4.14)."""
    upgrade_notice: NoticePeriods = NoticePeriods(usual=5, recently_dormant=2)
    """The notice that a supplier gets before a Dormant home's devices are upgraded (TMAD 4.29)."""
    migration_notice: NoticePeriods = NoticePeriods(usual=15, recently_dormant=8)
    """The notice that a supplier gets before a Dormant home is migrated (TMAD 4.30)."""
    key_renewal_after: Duration = timedelta(hours=96)
    """When the MEF's keys are first due to be replaced."""
    key_renewal: RetrySchedule = RetrySchedule(rounds=120, period=timedelta(hours=6))
    key_renewal_within: Duration = timedelta(days=7)
    """How long a device may keep the MEF's keys before it is overdue (TMAD 3.14A)."""
    quarantine: Duration = timedelta(hours=120)
    """How long a quarantined request is kept (SRPD 12.3(c))."""
    sequence_wait: Duration = timedelta(minutes=10)
    """How long a sequenced request waits for the one before it to arrive."""
    largest_top_up: int = Field(default=50_000, ge=0, le=99_999)
    """The largest top-up that the S1SP allows, in pence (SRPD 16.2(a))."""
    cutover: dict[GroupId, RetrySchedule] = Field(default_factory=dict)
    wan_test: dict[GroupId, RetrySchedule] = Field(default_factory=dict)
    s1sp_of: dict[GroupId, Annotated[str, AfterValidator(_s1sp_name)]] = Field(default_factory=dict)
    """The groups that have another S1SP than the usual one (TMAD 5.13, 5.14)."""

    @property
    def s1sps(self) -> tuple[str, ...]:
        """Return the name of every S1SP, with the usual one first.

        That is there even with no group, as it may hold the keys of earlier migrations.
        """
        return (Party.S1SP, *sorted({self.s1sp_for(group) for group in self.s1sp_of}))

    def s1sp_for(self, group: GroupId) -> str:
        """Return the name of the group's S1SP, which names its task queue, mailbox, endpoint, database and keys."""
        return f"{Party.S1SP}_{self.s1sp_of[group]}" if group in self.s1sp_of else Party.S1SP

    def names_of(self, *parties: Party) -> list[str]:
        """Return the names of these parties, with every S1SP in the place of `s1sp`."""
        return [name for party in parties for name in (self.s1sps if party is Party.S1SP else (party,))]

    def cutover_schedule(self, group: GroupId) -> RetrySchedule:
        return self.cutover.get(group, GROUPS[group].cutover)

    def wan_test_schedule(self, group: GroupId) -> RetrySchedule | None:
        standard = GROUPS[group].wan_test
        return standard and self.wan_test.get(group, standard)
