"""The work of `smets1 sandbox init --from`, which builds a sandbox from the user's own authorisation."""

import shlex
from collections.abc import Sequence
from datetime import UTC, date, datetime
from pathlib import Path

from cli.common import busy, plural, print_json, say
from domain.groups import usual_group
from domain.locations import DEFAULT_HOME
from sandbox.world.from_file import Plan, plan_for
from sandbox.world.from_file_world import Written, build
from sandbox.world.world import SAMPLE
from schemas.user_files.row_reader import Problem
from storage.state_folder import StateFolder

_MOST_SHOWN = 10


def init_from(file: Path, home: Path, *, replace: bool, as_json: bool) -> None:
    """Build a sandbox for the file's rows, and print what was built, what was not, and what to run next."""
    now = datetime.now(UTC)
    with busy("Making the sandbox"):
        plan = plan_for(file, now.date())
        written = build(StateFolder(home), plan, now, replace=replace)
    later = plan.later_days(now.date())
    begins_now = not later and not plan.date_problems
    commands = _next_commands(file, home, written, begins_now=begins_now)
    if as_json:
        print_json(
            {
                "home": StateFolder(home).path,
                "authorisations": [written.this_week] if written.this_week else [],
                "password_file": written.password_file,
                "supplier": plan.supplier.signifier,
                "group": usual_group(plan.file.smso),
                "rows": len(plan.file.rows),
                "homes": len(plan.housed),
                "certificates": len(plan.stand_ins),
                "skipped": plan.skipped,
                "problems": plan.problems,
                "date_problems": plan.date_problems,
                "rows_for_later": len(later),
                "next": commands,
            }
        )
        return
    _say_what_was_built(file, home, plan, written)
    _list(file, "Skipped, with no home", plan.skipped)
    _list(file, "Built, but will not migrate until mended", plan.problems)
    _list(file, "Built, but would be refused for the dates", plan.date_problems)
    _say_what_would_wait(later)
    if plan.skipped or plan.problems:
        say(f"\nWhen you have mended {file.name}, run this command again with --replace.")
    if commands and not begins_now:
        rows = plural(len(plan.sound), "sound row")
        say(f"\nTo begin today, use {SAMPLE}: a copy of your {rows}, with this week's dates.")
    if commands:
        say(f"\nTo migrate them, run `{commands[0]}`. Then, in another terminal:\n")
        say("\n".join(f"  {each}" for each in commands[1:]))


def _next_commands(file: Path, home: Path, written: Written, *, begins_now: bool) -> list[str]:
    """Return the commands that migrate the sandbox's homes.

    They submit the user's own file if that would migrate today, and otherwise our copy of it.
    """
    if written.this_week is None:
        return []
    if not begins_now or not file.exists():  # --replace moves a file that was in the earlier sandbox.
        given = [_short(written.this_week)]
    elif written.password_file:
        given = [str(file), "--password-file", _short(written.password_file)]
    else:
        given = [str(file)]
    where = [] if home == DEFAULT_HOME else ["--home", str(home)]
    commands = (["up"], ["authorisation", "submit", *given], ["sandbox", "audit"])
    return [shlex.join(["smets1", *words, *where]) for words in commands]


def _short(path: Path) -> str:
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def _say_what_was_built(file: Path, home: Path, plan: Plan, written: Written) -> None:
    homes, rows = plural(len(plan.housed), "home"), plural(len(plan.file.rows), "row")
    say(f"Made a sandbox in {home}, with {homes} for the {rows} of {file.name}.")
    say(f"  Supplier      {plan.supplier.user_id}, whose Signifier here is {plan.supplier.signifier}")
    say(f"  Devices       Healthy ones of group {usual_group(plan.file.smso)}, at the SMSO {plan.file.smso}")
    say(f"  Certificates  {plural(len(plan.stand_ins), 'stand-in')}, with your serial numbers and issuer names")
    if gas_only := sum(not row.mpan for row in plan.housed):
        say(f"  Gas only      {plural(gas_only, 'home')}, with a Dormant electricity meter at a made-up MPAN")
    if not plan.file.commissioned_by_dcc:
        say("  Outcome       The file says NO, so a home that is yours to commission ends as `migrated`")
    if written.password_file:
        say(f"  Signature     Not checked. To submit the zip, give --password-file {_short(written.password_file)}")


def _list(file: Path, heading: str, problems: Sequence[Problem]) -> None:
    if not problems:
        return
    say(f"\n{heading} ({plural(len({each.line for each in problems}), 'row')}):")
    for each in problems[:_MOST_SHOWN]:
        say(f"  {each.describe(file.name)}")
    if len(problems) > _MOST_SHOWN:
        say(f"  and {len(problems) - _MOST_SHOWN:,} more, which --json lists")


def _say_what_would_wait(days: Sequence[date]) -> None:
    if days:
        say(f"\n{plural(len(days), 'row')} would be booked and then wait in real time, until {min(days)} at least.")
