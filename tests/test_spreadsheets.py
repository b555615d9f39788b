"""Authorisations and replies as people save them, and what `check` says of them."""

import csv
import io
import json
import zipfile
from datetime import date, datetime

import openpyxl
import pytest
from typer.testing import CliRunner

from cli.main import app
from domain.errors import InputError
from sandbox.world.catalogue import SUPPLIER
from schemas.tabular import limits
from schemas.tabular.tables import read_lines
from schemas.tabular.workbooks import write_workbook
from schemas.user_files import authorisation_checks
from schemas.user_files.authorisation import COLUMNS, parse_authorisation, write_authorisation
from schemas.user_files.dormant import ReplyRow, parse_reply, write_reply
from tests.support import changed, shared

SERIAL = "61234987650123498765012349876501234987"
PAIR = f'{SERIAL},"CN=Z1,OU=07",' * 2
HEAD = "70-B3-D5-1F-30-00-A0-01\nYES\nCGI\n"
CLEAN = f"{HEAD}1200012345679,0012345,20270113,20270111,Y,{PAIR},,,,{PAIR},,,,{PAIR[:-1]}\n"
CELLS = list(csv.reader(io.StringIO(CLEAN)))
TODAY = date(2027, 1, 4)


def workbook(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


def separated(by):
    return "\n".join(by.join(row) for row in CELLS).encode()


def read_authorisation(content, source):
    return parse_authorisation(content, source).whole(source)


def rows_of(content):
    return [changed(row, line=0) for row in read_authorisation(content, "f").rows]


SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "code page and title": f"Café homes\n{CLEAN}".encode("cp1252"),
    "blank rows": CLEAN.replace("\n", "\r\n,,\r\n").encode(),
    "old Mac": CLEAN.replace("\n", "\r").encode(),
    "trailing separators": CLEAN.replace("\n", ",,,\n").encode(),
    "semicolons": separated(";"),
    "tabs": separated("\t"),
    "column names": CLEAN.replace("CGI\n", f"CGI\n{','.join(COLUMNS)}\n").encode(),
    "case, spaces and dates": CLEAN.lower()
    .replace("20270113", " 13/01/2027")
    .replace("20270111", "2027-01-11 ")
    .encode(),
    "other column names": CLEAN.replace("CGI\n", "CGI\nMPAN Core,Gas MPRN,Day,Week\n").encode(),
    "titles like data": f"PK Energy\n2027\nHomes of,{HEAD[:23]}\n{CLEAN}".replace("20270113", "13-Jan-27").encode(),
    "from column B": workbook([[None, *row] for row in CELLS]),
    "workbook of text": workbook(CELLS),
    "workbook of numbers and dates": workbook(
        [*CELLS[:3], [1200012345679, "0012345", datetime(2027, 1, 13), 20270111, *CELLS[3][4:]]]  # noqa: DTZ001
    ),
}


@pytest.mark.parametrize("how", SAVED)
def test_an_authorisation_reads_the_same_however_it_was_saved(how):
    [row] = rows_of(SAVED[how])
    assert [row] == rows_of(CLEAN.encode())
    assert (row.mprn, row.migrate_on, row.priority, len(row.certificates)) == ("0012345", date(2027, 1, 13), True, 6)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1200012345679", "1.20001E+12"), "line 4, MPAN: a spreadsheet has rounded"),
        (CLEAN.replace(SERIAL, SERIAL[:15] + "0" * 23), "only zeros follow its 15th digit"),
        (workbook([*CELLS[:3], [*CELLS[3][:5], int(SERIAL), *CELLS[3][6:]]]), "a spreadsheet has rounded"),
        (workbook([*CELLS[:3], ["=A9", *CELLS[3][1:]]]), "a formula has no saved result"),
        (CLEAN.replace('"', ""), "shifted the columns"),
        (CLEAN.replace("20270113", "01/13/2027"), "line 4, Migrate on: '01/13/2027' is not a date"),
        (CLEAN.replace("20270113", "46400"), "a spreadsheet's number for a date"),
        (CLEAN.replace("CGI\n", "CGI\nMPRN,MPAN\n"), "Put the columns in the order"),
        (CLEAN.replace("CGI\n", "CGI\nMPAN,MPRN,Week commencing,Date\n"), "column 3 is headed 'Week commencing'"),
        (CLEAN.replace(SERIAL, str(int(float(SERIAL)))), "rounded"),
        (CLEAN.replace("CGI", "XYZ"), "line 3, SMSO"),
        (CLEAN.replace('OU=07"\n', "OU=07\n"), "quotation mark"),
        ("", "at least one row"),
    ],
    ids=lambda each: each[-30:] if isinstance(each, str) else "workbook",
)
def test_a_lost_or_doubtful_value_is_refused_with_its_place_and_cause(content, message):
    with pytest.raises(InputError, match=message):
        read_authorisation(content if isinstance(content, bytes) else content.encode(), "f")


def test_check_lists_every_problem_at_once_and_only_warns_of_a_check_digit():
    text = CLEAN.replace("20270111", "20270112") + "1200012345670,,,20270111\n,12345,,20270111,maybe\n"
    reading = parse_authorisation(text.encode(), "f")
    found = {
        (each.line, each.field.split()[0], each.reason_code) for each in authorisation_checks.problems(reading, TODAY)
    }
    assert found == {(4, "Migration", "MA003"), (5, "ESME", "MA010"), (6, "Priority", None), (6, "MPRN", "MA999")}
    assert [each.field for each in authorisation_checks.warnings(reading, "homes.csv", TODAY)] == ["File name", "MPAN"]


def test_the_limits_are_met_before_the_file_is_read(monkeypatch):
    monkeypatch.setattr(limits, "MOST_ROWS", 2)
    assert len(rows_of((HEAD + "1200012345679\n" * 2).encode())) == 2
    with pytest.raises(InputError, match="more than 2 rows"):
        rows_of((HEAD + "1200012345679\n" * 3).encode())
    monkeypatch.setattr(limits, "MOST_BYTES", 2**20)
    with zipfile.ZipFile(bomb := io.BytesIO(workbook(CELLS)), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(2**21))
    with pytest.raises(InputError, match="the limit is 1 MB"):
        rows_of(bomb.getvalue())


def test_what_we_write_in_a_workbook_stays_text():
    values = ["=1+1", SERIAL, "0012345"]
    [row] = openpyxl.load_workbook(io.BytesIO(write_workbook([values]))).active.iter_rows()
    assert [(cell.value, cell.data_type) for cell in row] == [(value, "s") for value in values]


def test_a_dormant_reply_reads_the_same_as_a_workbook_or_a_csv():
    row = ReplyRow(
        line=6, chf="06-00-00-00-00-00-00-01", priority=True, certificates=rows_of(CLEAN.encode())[0].certificates
    )
    book = write_reply(SUPPLIER, "CGI", [row])
    text = "\r\n".join(";".join(line.cells) for line in read_lines(book, "f")).lower().encode("utf-16")
    for content in (book, text):
        reply = parse_reply(content, "f")
        assert (reply.signifier, reply.rows, reply.problems) == ("SUPP01", [row], [])


def check(path, code):
    run = CliRunner().invoke(app, ["authorisation", "check", str(path), "--today", "2027-01-04", "--json"])
    assert run.exit_code == code
    return json.loads(run.stdout)


def test_the_samples_give_what_their_readme_says():
    folder = shared("samples/authorisation")
    [path] = folder.glob("MA_*.csv")
    clean = check(path, 0)
    assert (len(clean["rows"]), clean["rows"][2]["mprn"], clean["problems"]) == (4, "0031234507", [])
    assert write_authorisation(read_authorisation(path.read_bytes(), "f")) == path.read_bytes()
    for same in (folder / "same").iterdir():
        assert check(same, 0) | {"warnings": clean["warnings"]} == clean
    for name, line in (("mpan-in-scientific-notation", 5), ("serial-rounded-by-excel", 4)):
        problems = check(folder / f"refused/{name}.csv", 1)["problems"]
        assert {(each["line"], "rounded" in each["message"]) for each in problems} == {(line, True)}
    problems = check(folder / "refused/three-reason-codes.csv", 1)["problems"]
    assert [(each["line"], each["reason_code"]) for each in problems] == [(4, "MA003"), (5, "MA005"), (6, "MA016")]
