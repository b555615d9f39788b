"""Users' tables as other programs export them. LibreOffice 7.4 saved the files in `workbooks/`, from made-up rows."""

import hashlib
import io
import shutil
import subprocess
import zipfile
from datetime import date

import openpyxl
import pytest

from domain.errors import InputError
from domain.identifiers import NULL_CERTIFICATE_ID, CertificateId
from sandbox.world.catalogue import SUPPLIER
from schemas.tabular import cells
from schemas.tabular.tables import numbered_rows, read_lines, write_rows
from schemas.user_files.dormant import ReplyRow, parse_reply, write_reply
from schemas.user_files.reference import DemandRow, DistributorCertificates, PartyId, Registration
from schemas.user_files.row_reader import Slot
from security.envelope import PasswordFile, seal, unseal
from storage.reference_files import load_reference
from tests.support import ROOT, program, shared
from tests.test_spreadsheets import CELLS, CLEAN, check, rows_of, workbook

WORKBOOKS = ROOT / "tests/workbooks"
EMPTY = ["NULL", "null", r"\N", "NaN", "nan", "None", "NA", "<NA>", "NaT", "N/A", "(null)"]


def rewritten(content, *changes):
    with zipfile.ZipFile(io.BytesIO(content)) as given, zipfile.ZipFile(made := io.BytesIO(), "w") as archive:
        for name in given.namelist():
            part = given.read(name)
            for old, new in changes:
                part = part.replace(old, new)
            archive.writestr(name, part)
    return made.getvalue()


def strict(content):
    return rewritten(
        content,
        (b"schemas.openxmlformats.org/spreadsheetml/2006/main", b"purl.oclc.org/ooxml/spreadsheetml/main"),
        (b"schemas.openxmlformats.org/officeDocument/2006/", b"purl.oclc.org/ooxml/officeDocument/"),
    )


def with_cell(reference, value):
    book = openpyxl.load_workbook(io.BytesIO(workbook(CELLS)))
    book.active[reference] = value
    book.save(content := io.BytesIO())
    return content.getvalue()


def table(model, row):
    [(_, read)] = numbered_rows(f"{','.join(model.model_fields)}\n{row}".encode(), "f", model)
    return read


def test_the_exported_samples_give_what_their_readme_says():
    [path] = shared("samples/authorisation").glob("MA_*.csv")
    clean, exports = check(path, 0), list(shared("samples/exports/same").iterdir())
    assert len(exports) >= 3
    for same in exports:
        assert check(same, 0) | {"warnings": clean["warnings"]} == clean


@pytest.mark.parametrize("suffix", ["xls", "ods"])
def test_libreoffices_workbooks_give_their_numbers_dates_and_formulas_results_and_no_hidden_sheet(suffix):
    assert rows_of((WORKBOOKS / f"authorisation.{suffix}").read_bytes()) == rows_of(CLEAN.encode())


def test_strict_open_xml_reads_like_any_other_xlsx():
    assert rows_of(strict(workbook(CELLS))) == rows_of(CLEAN.encode())


@pytest.mark.parametrize("suffix", ["xls", "ods"])
def test_a_failed_look_up_is_never_taken_for_an_empty_cell(suffix):
    with pytest.raises(InputError, match="line 5, MPRN: '#N/A'"):
        rows_of((WORKBOOKS / f"failed-look-up.{suffix}").read_bytes())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_cell("C4", "#REF!"), "line 4, Migrate on: '#REF!'"),
        (strict(with_cell("C4", "#REF!")), "line 4, Migrate on: '#REF!'"),
        (strict(with_cell("C4", "=A9")), "line 4: a formula has no saved result"),
        (with_cell("IV65536", "stray"), "reaches row 65,536 and column 256"),
        ((WORKBOOKS / "authorisation.xls").read_bytes()[:2000], "damaged"),
        (b"\xd0\xcf\x11\xe0" + "EncryptedPackage".encode("utf-16-le"), "has a password"),
        (b"7z\xbc\xaf\x27\x1c", "a 7z archive"),
        (b'<?xml version="1.0"?><Workbook/>', "XML or a web page"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_what_cannot_be_read_is_refused_by_name(content, message):
    with pytest.raises(InputError, match=message):
        rows_of(content)


@pytest.mark.parametrize("word", EMPTY)
def test_a_databases_word_for_an_empty_cell_is_an_empty_cell_in_every_table(word):
    def filled(rows, width):
        return write_rows([[cell or word for cell in [*row, *[""] * width][:width]] for row in rows])

    assert rows_of(filled([*CELLS, []], 25)) == rows_of(CLEAN.encode())
    row = ReplyRow(line=6, chf="06-00-00-00-00-00-00-01", priority=False, certificates={})
    reply = parse_reply(filled([line.cells for line in read_lines(write_reply(SUPPLIER, "CGI", [row]), "f")], 37), "f")
    assert (reply.rows, reply.problems) == ([row], [])
    party = table(PartyId, f"{SUPPLIER.user_id},SUPP01,supplier,Name,{word},{word},{word},{word}")
    assert (party.affiliation, party.suspended, party.url) == ("", False, "")


def test_the_null_certificate_id_is_no_empty_cell():
    [row] = rows_of(write_rows([*CELLS[:3], [*CELLS[3][:9], "0", "NULL", "7", "NULL"]]))
    assert row.certificates[Slot.ESME_NETWORK_CRITICAL] == NULL_CERTIFICATE_ID
    assert row.certificates[Slot.ESME_NETWORK_NON_CRITICAL] == CertificateId(serial="7", issuer="")
    assert table(DistributorCertificates, "DNO001,0,NULL,0,NULL").critical_issuer == "CN=NULL"


@pytest.mark.parametrize(
    "text",
    [
        "20270111.0",
        "20270111.00",
        "2.0270111E7",
        "2027-01-11 00:00:00+00",
        "2027-01-11T00:00:00.000Z",
        "11/01/2027 00:00",
    ],
)
def test_a_date_reads_as_data_tools_write_it(text):
    assert table(DemandRow, f"{SUPPLIER.user_id},CGI,{text},DNO001,1500.0").model_dump(
        include={"day", "installations"}
    ) == {"day": date(2027, 1, 11), "installations": 1500}


@pytest.mark.parametrize(
    "text",
    [
        "S 01 801 100 12 0001 2345 679",
        "018011001200012345679",
        "s01-801-A1B-12-0001-2345-679",
        "01 801 100 / 12 0001 2345 679",
        "S1200012345679",
        "1200012345679.00",
        "1.200012345679E+12",
    ],
)
def test_an_mpan_in_any_form_gives_its_core(text):
    assert cells.read_mpan(text) == table(Registration, f"{text},20270111,SUPP01,DNO001").mpxn == "1200012345679"


@pytest.mark.parametrize(
    "text", ["018011001200012000000", "1.20001234568E+12", "998011001200012345679", "1200012345679.5"]
)
def test_an_mpan_that_has_lost_or_gained_digits_is_refused(text):
    with pytest.raises(ValueError, match=r"rounded|not a number of 13 digits"):
        cells.read_mpan(text)


@pytest.mark.parametrize("suffix", ["xls", "ods"])
def test_a_reference_list_may_be_any_workbook(world, tmp_path, suffix):
    shutil.copy(WORKBOOKS / f"barred-devices.{suffix}", tmp_path)
    assert load_reference(world.home, tmp_path) == {"barred-devices.csv": 1}
    assert world.reference.lists().barred == {"06-00-00-00-00-00-00-09": ""}


def test_a_count_that_may_be_thousands_and_a_column_that_we_do_not_know_are_refused_by_name():
    with pytest.raises(InputError, match=r"'2\.000' is not a number"):
        table(DemandRow, f"{SUPPLIER.user_id},CGI,20270111,DNO001,2.000")
    with pytest.raises(InputError, match="there is no column 'Afiliation'"):
        list(numbered_rows(b"user_id,signifier,role,name,Afiliation", "f", PartyId))


def password_file(content):
    return PasswordFile(SUPPLIER.user_id, "a.csv", hashlib.md5(content).hexdigest(), NULL_CERTIFICATE_ID, b"", b"")


@pytest.mark.parametrize("method", ["Copy", "Deflate", "Deflate64", "BZip2", "LZMA", "PPMd", "XZ"])
def test_each_of_7_zips_methods_is_opened_or_named(tmp_path, method):
    content = (CLEAN + "".join(f"{number**3},,,20270111\n" for number in range(9000))).encode()
    (path := tmp_path / "a.csv").write_bytes(content)
    given, packed = password_file(content), tmp_path / "a.zip"
    options = ["-tzip", "-mem=AES256", f"-mm={method}", f"-p{given.password}"]
    subprocess.run([program("7zz", "7z"), "a", *options, packed, path], check=True, capture_output=True)
    if method == "XZ":
        with pytest.raises(InputError, match="compressed with XZ"):
            unseal(packed, given)
        return
    assert unseal(packed, given) == content
    spoilt = bytearray(packed.read_bytes())
    spoilt[len(spoilt) // 2] ^= 1
    packed.write_bytes(spoilt)
    with pytest.raises(InputError, match="damaged"):
        unseal(packed, given)


def test_a_method_that_we_do_not_know_is_not_blamed_on_the_password(tmp_path):
    deflated, other = b"AE\x03\x08\x00", b"AE\x03\x2a\x00"
    (packed := tmp_path / "a.zip").write_bytes(seal(b"a", "a.csv").replace(deflated, other))
    with pytest.raises(InputError, match="compressed with method 42"):
        unseal(packed, password_file(b"a"))
