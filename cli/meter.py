"""The `smets1 meter` commands, which use a migrated meter as its supplier would."""

from datetime import UTC, date, datetime, timedelta
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cli.common import FINDING, HomeOption, JsonOption, busy, date_option, print_json, print_table, say, warn
from cli.duis import AuthorityOption, KeyOption, TlsKeyOption, UrlOption, client_for, signer_for
from domain.errors import InputError
from domain.locations import DEFAULT_HOME

if TYPE_CHECKING:
    from operations.reporting.consumption import Consumption

app = typer.Typer(name="meter", help="Use a migrated meter as its supplier would.")
_YEARS = range(2000, 2200)


class Format(StrEnum):
    """The forms in which `smets1 meter read` gives its result."""

    TABLE = "table"
    CSV = "csv"
    HTML = "html"


@app.command()
def read(
    mpxn: Annotated[str, typer.Argument(metavar="MPXN", help="An MPAN or an MPRN.")],
    first: Annotated[date | None, date_option("The first day, in UTC. Default: a week's worth.", "--from")] = None,
    last: Annotated[date | None, date_option("The last day. Default: today.", "--to")] = None,
    form: Annotated[Format | None, typer.Option("--format", help="Default: as --out ends, or else a table.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="A .csv or .html. Default: print it.")] = None,
    user: Annotated[str | None, typer.Option(metavar="ID", help="Default: that of --key, or the supplier's.")] = None,
    dsp: Annotated[str | None, typer.Option(metavar="ID", help="The DSP's ID. Default: the home's.")] = None,
    key: KeyOption = None,
    url: UrlOption = None,
    wait: Annotated[float, typer.Option(metavar="SECONDS", min=0, help="For each of the meter's responses.")] = 120,
    tls_key: TlsKeyOption = None,
    tls_authority: AuthorityOption = None,
    home: HomeOption = DEFAULT_HOME,
    as_json: JsonOption = False,
) -> None:
    """Read a meter's consumption through the DUIS gateway, with 8.2, 4.8.1 and 4.1.1. Exits 1 if it is refused.

    The table has a row for each day, or for each half hour of a single day. CSV and JSON have every half hour.

    Example: smets1 meter read 1200012345679 --from 2027-01-01 --out january.html
    """
    from domain.identifiers import eui64
    from operations.reporting.consumption import MeterReader, NotRead
    from schemas.tabular.cells import read_mpxn

    try:
        mpxn, user, dsp = read_mpxn(mpxn.strip()), user and eui64(user), dsp and eui64(dsp)
    except ValueError as error:
        raise InputError(f"{error}.") from error
    days, form = _days(first, last), _format(form, out)
    user = user or _usual_user(home, mpxn, key)
    client = client_for(home, url, signer_for(home, user, key), (tls_key, tls_authority))
    try:
        with busy("Reading the meter"):
            found = MeterReader(client, user, dsp or _dsp_id(home), wait).read(mpxn, *days)
    except NotRead as refusal:
        print_json({"mpxn": mpxn, "refused": str(refusal)}) if as_json else warn(str(refusal))
        raise typer.Exit(FINDING) from None
    _put_out(found, form, out, as_json)


def _days(first: date | None, last: date | None) -> tuple[date, date]:
    if any(each and each.year not in _YEARS for each in (first, last)):
        raise InputError(f"The years of --from and --to must be from {_YEARS[0]} to {_YEARS[-1]}.")
    last = last or datetime.now(UTC).date()
    first = first or last - timedelta(days=6)
    if first > last:
        raise InputError(f"--from is after the last day, {last}. Give an earlier one.")
    return first, last


def _format(given: Format | None, out: Path | None) -> Format:
    if out is None:
        return given or Format.TABLE
    wanted = given or out.suffix.lower().removeprefix(".")
    if wanted not in (Format.CSV, Format.HTML):
        raise InputError(f"{out}: a file is written as CSV or HTML. End --out in .csv or .html.")
    return Format(wanted)


def _usual_user(home: Path, mpxn: str, key: Path | None) -> str:
    from security.custody import read_signer
    from storage.reference import Reference
    from storage.state_folder import StateFolder

    if key and (owner := read_signer(key).certificate.entity):
        return owner
    StateFolder(home).require("Give --home, or --key and --dsp.")
    reference = Reference(StateFolder(home))
    row = reference.registrations([mpxn]).on(mpxn, datetime.now(UTC).date())
    if supplier := row and reference.lists().by_signifier.get(row.supplier):
        return supplier.user_id
    raise InputError(f"No supplier is registered for {mpxn}. Check the number, or give --user.")


def _dsp_id(home: Path) -> str:
    from storage.reference import Reference
    from storage.state_folder import StateFolder

    StateFolder(home).require("Give --dsp or --home.")
    return Reference(StateFolder(home)).lists().dsp_id


def _put_out(found: "Consumption", form: Format, out: Path | None, as_json: bool) -> None:
    text = found.as_html() if form is Format.HTML else found.as_csv()
    if out:
        try:
            out.write_text(text, encoding="utf-8")
        except OSError as error:
            raise InputError(f"{out}: {error.strerror}. Give another --out.") from error
        print_json({"file": out}) if as_json else say(str(out))
    elif as_json:
        print_json(found)
    elif form is Format.TABLE:
        _print_table(found)
    else:
        say(text.rstrip("\n"))


def _print_table(found: "Consumption") -> None:
    if not found.half_hours:
        say("The meter has nothing for those days. It keeps 13 months.")
    elif found.first == found.last:
        print_table(("From (UTC)", found.unit), ((f"{each.start:%H:%M}", each.used) for each in found.half_hours))
    else:
        rows = []
        for day, half_hours in found.by_day().items():
            peak, used = max(half_hours, key=lambda each: each.used), sum(each.used for each in half_hours)
            rows.append((f"{day:%a %Y-%m-%d}", used, len(half_hours), f"{peak.used} from {peak.start:%H:%M}"))
        print_table(("Day (UTC)", found.unit, "Half hours", "Busiest"), rows)
    say(f"\n{found.total:,} {found.unit} in all. Meter {found.device_id} reads {found.reading:,} {found.unit}.")
