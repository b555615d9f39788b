"""Comparing our records with the devices."""

from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field

from sqlalchemy import func, select

from devices.emulator.state import EmulatedHome
from domain.devices import DeviceType
from domain.groups import GROUPS
from domain.inventory import Status
from domain.model import Value
from domain.outcomes import WITH_THE_DCC, Result
from domain.parties import Party
from sandbox.audit.custody import Controller, KeyStores, smso_keys
from sandbox.audit.readings import MeterResult, compare_meters, meters_in_use
from sandbox.world.world import World
from storage.parties import open_database
from storage.tables.commissioning_party import CommissioningRequest
from storage.tables.control_centre import IncidentRow
from storage.tables.dsp import InventoryDevice
from storage.tables.requesting_party import AuthorisedRow, Migration, State

_LOOKS = 20


class HomeResult(Value):
    """What became of one home in a rehearsal. docs/scenarios.md describes each field."""

    name: str
    chf: str
    group: str
    outcome: Result | None
    reason_code: str | None
    failed_steps: list[str]
    controlled_by: Controller
    cutover_attempts: int
    wan_attempts: int
    migration_headers: int
    commissioning_requests: int
    prepay: bool
    detail: str


class AuditDifference(Value):
    """One way in which a home's records disagree with its devices or with the inventory."""

    chf: str
    name: str
    problem: str


@dataclass(frozen=True)
class Audit:
    """The result of an audit: each home, each meter, and every difference that was found."""

    homes: list[HomeResult]
    differences: list[AuditDifference]
    meters: list[MeterResult] = field(default_factory=list)


def audit(world: World) -> Audit:
    """Compare each home's recorded outcome with its emulated devices, the key stores and the inventory.

    A home that is still being migrated has no outcome, and is not judged.
    """
    report = Audit([], [])
    with ExitStack() as stack:
        stores = KeyStores(world.home, stack)
        requesting, commissioning, dsp, control_centre = (
            stack.enter_context(stack.enter_context(closing(open_database(world.home, party))).read())
            for party in (Party.REQUESTING_PARTY, Party.COMMISSIONING_PARTY, Party.DSP, Party.CONTROL_CENTRE)
        )
        sent = select(CommissioningRequest.chf, func.count(CommissioningRequest.step.distinct())).where(
            CommissioningRequest.response_code.is_not(None)
        )
        requests = dict(commissioning.execute(sent.group_by(CommissioningRequest.chf)).all())
        in_use = meters_in_use(dsp)
        told = {(each.chf, each.step) for each in control_centre.scalars(select(IncidentRow.incident))}
        for home in world.estate:
            migration = requesting.scalar(
                select(Migration).where(Migration.chf == home.chf).order_by(Migration.id.desc())
            )
            refusal = requesting.scalar(
                select(func.min(AuthorisedRow.reason_code)).where(AuthorisedRow.chf == home.chf)
            )
            statuses = select(InventoryDevice.id, InventoryDevice.history).where(InventoryDevice.chf == home.chf)
            commissioned = {
                device
                for device, history in dsp.execute(statuses)
                if any(c.status is Status.COMMISSIONED for c in history)
            }
            is_in_doubt = (home.chf, GROUPS[home.group].delete_keys_step) in told
            for _ in range(_LOOKS):
                result = _result(home, migration, refusal, stores.controller(home), requests.get(home.chf, 0))
                if migration is None and world.home.decommissioning.exists():  # Only the inventory remembers.
                    result = result.model_copy(
                        update={"outcome": Result.MIGRATED if home.chf in commissioned else None}
                    )
                problems = list(_problems(home, result, stores, commissioned, is_in_doubt=is_in_doubt))
                if not problems or (fresh := world.estate.stored(home.chf)) == home:
                    break
                home = fresh  # Its keys were being replaced as we looked.
            meters = compare_meters(home, in_use)
            problems += [problem for each in meters for problem in each.problems]
            report.meters.extend(meters)
            report.homes.append(result)
            report.differences.extend(AuditDifference(chf=home.chf, name=home.name, problem=each) for each in problems)
    return report


def _result(
    home: EmulatedHome, migration: Migration | None, refusal: str | None, controller: Controller, requests: int
) -> HomeResult:
    outcome = migration.outcome if migration and migration.state is State.ENDED else None
    return HomeResult(
        name=home.name,
        chf=home.chf,
        group=home.group,
        outcome=outcome.result if outcome else None if migration else Result.NOT_STARTED,
        reason_code=outcome.reason_code if outcome else None if migration else refusal,
        failed_steps=outcome.failed_steps if outcome else [],
        controlled_by=controller,
        cutover_attempts=home.log.cutover_attempts,
        wan_attempts=home.log.wan_attempts,
        migration_headers=len(migration.headers) if migration else 0,
        commissioning_requests=requests,
        prepay=outcome.prepay if outcome else False,
        detail="; ".join(filter(None, (*(each.detail for each in outcome.failed), outcome.note))) if outcome else "",
    )


def _problems(
    home: EmulatedHome, result: HomeResult, stores: KeyStores, commissioned: set[str], *, is_in_doubt: bool
) -> Iterator[str]:
    """Yield each way in which a home's outcome disagrees with who holds its keys, or with the inventory.

    `is_in_doubt` is whether an Incident has said that a device may have a key that its SMSO lacks.
    """
    if result.outcome is None or home.is_removed:
        return
    with_dcc = result.outcome in WITH_THE_DCC
    if result.outcome is Result.STRANDED:
        holder, held = "anybody", stores.dcc_keys(home) | smso_keys(home)
    else:
        holder, held = ("dcc", stores.dcc_keys(home)) if with_dcc else ("smso", smso_keys(home))
        if result.controlled_by != holder:
            yield f"it is recorded as {result.outcome}, but is controlled by {result.controlled_by}"
    for kind, device in home.devices.items():
        secrets = device.secrets.model_copy(update={"prepayment": None, "prepayment_wrapper": None})
        unproved = with_dcc and kind is DeviceType.GPF and DeviceType.GSME not in home.devices  # TMAD Table A6
        missing = set(secrets.all) - held
        if is_in_doubt and kind is DeviceType.GSME:  # TMAD 16.11.1 hands it back, even if it has rotated its key.
            missing -= stores.dcc_keys(home)
        if missing and not unproved:
            yield f"the {kind} has a key that is not held by {holder}"
    if with_dcc != (home.chf in commissioned):
        yield f"it is recorded as {result.outcome}, but its CHF is {'not ' * with_dcc}commissioned in the inventory"
    for kind in (DeviceType.ESME, DeviceType.GSME) if result.outcome is Result.COMMISSIONED else ():
        if kind in home.devices and home.devices[kind].id not in commissioned:
            yield f"it is recorded as commissioned, but its {kind} is not commissioned in the inventory"
