"""Making a sandbox that holds the homes, the supplier and the certificates of a user's own authorisation."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from datetime import datetime
from itertools import count
from pathlib import Path

from devices.emulator.state import EmulatedHome
from domain.groups import usual_group
from domain.identifiers import mpan_check_digit
from sandbox.scenario import Case
from sandbox.world.bootstrap import IKI_KEY, outside_keys
from sandbox.world.catalogue import DISTRIBUTOR
from sandbox.world.from_file import Plan
from sandbox.world.homes import Builder
from sandbox.world.suppliers import LONG_AGO
from sandbox.world.world import SAMPLE, World, confirm_vacant, exclusive
from schemas.user_files.authorisation import write_authorisation
from schemas.user_files.reference import Registration
from security.envelope import Officer, sign_again
from storage.state_folder import StateFolder, write_whole


@dataclass(frozen=True)
class Written:
    """The files that `build` has written for the user to submit."""

    this_week: Path | None
    """The path of an authorisation of the sound rows with this week's dates, if any row is sound."""
    password_file: Path | None
    """The path of a zip's own password, signed again with a key that the sandbox trusts. None if there is no zip."""


def build(home: StateFolder, plan: Plan, now: datetime, *, replace: bool) -> Written:
    """Make a sandbox with the homes, certificates and registrations of the plan."""
    with exclusive(home):
        confirm_vacant(home, replace=replace)
        with closing(World.create(home, now, supplier=plan.supplier)) as world:
            world.estate.add(_homes(world, plan, now))
            certificates = plan.stand_ins.issue(world.smki, plan.supplier.user_id, now)
            world.publish(list(certificates), list(_registrations(plan)), now)
            return Written(_write_sample(world, plan, now), _write_password_file(home, plan))


def _homes(world: World, plan: Plan, now: datetime) -> Iterator[EmulatedHome]:
    """Yield an emulated home for each row that gets one.

    Every home has an ESME. That of a row with no MPAN is Dormant, at an MPAN that we make up.
    """
    builder = Builder(world.manifest.seed, world.manifest.faults, world.manifest.smso_certificate, now)
    group, signifier = usual_group(plan.file.smso), plan.supplier.signifier
    spare_mpans = _spare_mpans(plan)
    for number, row in enumerate(plan.housed, start=1):
        case = Case(name=f"line {row.line}", group=group, devices=("GSME",) if row.mprn else ())
        home = builder.home(case, number)
        home.account.smso = plan.file.smso
        home.account.mpan = row.mpan or next(spare_mpans)
        home.account.mprn = row.mprn
        home.account.electricity_supplier = signifier if row.mpan else None
        home.account.gas_supplier = signifier if row.mprn else None
        yield home


def _spare_mpans(plan: Plan) -> Iterator[str]:
    taken = {row.mpan for row in plan.file.rows}
    for core in map(str, count(990_000_000_001)):
        mpan = core + mpan_check_digit(core)
        if mpan not in taken:
            yield mpan


def _registrations(plan: Plan) -> Iterator[Registration]:
    """Yield a registration for each supply point, all with one network operator.

    That operator also has every stand-in for a network operator's certificate.
    """
    for row in plan.housed:
        for mpxn in filter(None, (row.mpan, row.mprn)):
            yield Registration(
                mpxn=mpxn,
                effective_from=LONG_AGO,
                supplier=plan.supplier.signifier,
                network_operator=DISTRIBUTOR.signifier,
            )


def _write_sample(world: World, plan: Plan, now: datetime) -> Path | None:
    file = plan.for_this_week(now.date())
    return world.keep_as_sample(write_authorisation(file)) if file.rows else None


def _write_password_file(home: StateFolder, plan: Plan) -> Path | None:
    if plan.password_file is None:
        return None
    officer = Officer.read(outside_keys(home, plan.supplier.signifier).path / IKI_KEY)
    path = home.path / SAMPLE.with_name("sandbox_password.csv")
    write_whole(path, sign_again(plan.password_file, officer))
    return path
