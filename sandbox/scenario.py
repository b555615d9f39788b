"""A scenario: some homes, and what is wrong with them. docs/scenarios.md describes the format."""

from importlib.resources import as_file, files
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from devices.emulator.state import Faults, Span
from domain.devices import DeviceType
from domain.errors import InputError
from domain.groups import GroupId
from domain.model import Value, explain
from domain.parties import FileType
from storage.state_folder import read_toml

_ALWAYS = (DeviceType.CHF, DeviceType.GPF, DeviceType.ESME)


class Strict(Value):
    """The base of a scenario's tables, which refuses unknown keys."""

    model_config = ConfigDict(extra="forbid")


def _a_group(given: object) -> object:
    if str(given).strip().upper() not in tuple(GroupId):
        raise ValueError(f"there is no group {given}. The groups are {', '.join(GroupId)}")
    return given


class Expected(Strict):
    """What a scenario expects of one home. Only the fields that are given are compared."""

    outcome: str | None = None
    reason_code: str | None = None
    failed_steps: list[str] | None = None
    controlled_by: str | None = None
    cutover_attempts: int | None = None
    wan_attempts: int | None = None
    migration_headers: int | None = None
    commissioning_requests: int | None = None
    prepay: bool | None = None


SlipStep = Literal[
    "cutover", "wan-test", "install", "secure", "commission-hub", "commission", "restore", "hand-back", "record"
]


class Slip(Strict):
    """What an operator does by mistake, once, as a home begins a step."""

    verb: Literal["cancel", "terminate", "reset"]
    at: SlipStep
    of: Literal["Installation", "FileSet", "MigrationDay", "Recovery"] = "Installation"
    in_recovery: bool = False

    @model_validator(mode="after")
    def _can_be_rehearsed(self) -> Self:
        if self.of in ("MigrationDay", "Recovery") and self.verb != "cancel":
            raise ValueError(f"a rehearsal can only cancel a {self.of}, as a new run of it would not skip time")
        if (self.of, self.verb) == ("FileSet", "reset"):
            raise ValueError("a rehearsal cannot reset a FileSet, as its clock would jump and expire other sets' files")
        if self.of == ("MigrationDay" if self.in_recovery else "Recovery"):
            raise ValueError(f"with a {self.of}, in_recovery must be {str(not self.in_recovery).lower()}")
        return self


class Case(Strict):
    """One `[[installation]]` of a scenario: a kind of home, how many there are, their faults and what is expected."""

    name: str = Field(min_length=1)
    group: Annotated[GroupId, BeforeValidator(_a_group)]
    devices: tuple[Literal["GSME", "PPMID", "IHD", "CAD"], ...] = ()
    payment: Literal["credit", "prepayment"] = "credit"
    status: Literal["active", "dormant", "mixed", "split"] = "active"
    commissioned_by: Literal["dcc", "supplier"] = "dcc"
    priority: bool = False
    count: int = Field(default=1, ge=1, le=1_000_000)
    faults: Faults = Faults()
    slip: Slip | None = None
    expect: Expected = Expected()

    @property
    def device_types(self) -> list[DeviceType]:
        return [kind for kind in DeviceType if kind in _ALWAYS or kind in self.devices]

    @model_validator(mode="after")
    def _has_the_devices_that_it_needs(self) -> Self:
        needed = self.faults.devices
        if self.status in ("mixed", "split") or self.faults.gsme_silent_for is not None:
            needed.add(DeviceType.GSME)
        if absent := sorted(needed - set(self.device_types)):
            raise ValueError(f"{self.name} needs a {absent[0]} for its status or faults. Add it to devices")
        return self


class RunFaults(Strict):
    """The faults of a whole run, as opposed to one home's, and what the emulated operator does about them."""

    withhold_file: FileType | None = None
    tamper_file: FileType | None = None
    replay_file: FileType | None = None
    s1sp_unavailable_for: Span | None = None
    operator_resolves_after: Span | None = None
    faults_end_after: Span | None = None
    operator_recovers_after: Span | None = None
    requesting_party: Literal["ours", "outside"] = "ours"

    @property
    def has_repair(self) -> bool:
        """Return whether the faults are to be fixed, or stuck homes recovered, later in the run."""
        return self.faults_end_after is not None or self.operator_recovers_after is not None

    @property
    def need_one_clock(self) -> bool:
        """Return whether these faults need the test server, on which all workflows share a clock."""
        return bool(self.model_dump(exclude_defaults=True).keys() - {"faults_end_after", "operator_recovers_after"})

    @model_validator(mode="after")
    def _outage_ends(self) -> Self:
        if self.s1sp_unavailable_for and self.s1sp_unavailable_for.days > 366:
            raise ValueError("s1sp_unavailable_for must be a year at most, as homes wait until an outage ends")
        return self


class RunExpected(Strict):
    """What a scenario expects of the whole run."""

    incident_steps: tuple[str, ...] = ()
    no_dead_ends: bool = False


class Scenario(Strict):
    """A scenario file: its homes, the faults of the run, and what is expected."""

    seed: int | None = None
    installation: tuple[Case, ...] = Field(min_length=1)
    faults: RunFaults = RunFaults()
    expect: RunExpected = RunExpected()

    @property
    def homes(self) -> list[Case]:
        """Return each home's case, in the order in which the homes are built."""
        return [case for case in self.installation for _ in range(case.count)]

    @property
    def slips(self) -> list[Slip]:
        return [case.slip for case in self.homes if case.slip]

    @property
    def needs_real_server(self) -> bool:
        """Return whether a slip resets or terminates a workflow.

        The test server cannot reset, and tells no parent of a termination.
        """
        return any(slip.verb != "cancel" for slip in self.slips)


def read_scenario(path: Path) -> Scenario:
    try:
        return Scenario.model_validate(read_toml(path))
    except ValidationError as error:
        raise InputError(f"{path}: {explain(error)}. docs/scenarios.md lists the keys and their values.") from error


def built_in(name: str) -> Scenario:
    """Return the scenario of this name from those that come with the package."""
    with as_file(files("sandbox") / "scenarios" / f"{name}.toml") as path:
        return read_scenario(path)
