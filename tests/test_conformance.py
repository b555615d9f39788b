"""docs/conformance.md leaves no clause out, and names only code and tests that exist."""

import re

import pytest

from tests.support import ROOT, shared

PAGE = (ROOT / "docs/conformance.md").read_text()
BUILT, UNBUILT = ("Done", "Part"), ("Not done", "For people", "Nothing to do")
DOCUMENTS = {
    "TMAD": ("tmad.md", r"^(?:- |#+ )?(\d{1,2}[.,]\d{1,2}[A-F]?|[ABC]\d)(?=[ —]|The)", 250),
    "MEHRS": ("error-handling-and-retry.md", r"^(\d(?:\.\d+)+|A\.1)\.? [A-Z<]", 50),
    "MAM": ("authorisation-mechanism.md", r"^(\d(?:\.\d+)*) [A-Z]", 25),
    "SRPD": ("service-request-processing.md", r"^(?: ?- )?(\d{1,2}\.\d) [A-Z]", 50),
    "Inventory Procedures": ("inventory-procedures.md", r"(?:^|Clauses? )(\d{1,2}\.\d{1,2})\b", 30),
}
"""Each one's file, how its clauses begin, and the fewest that this must find."""


def rows_of(document):
    section = PAGE.split(f"\n## {document}\n")[1].split("\n## ")[0]
    lines = [line for line in section.splitlines() if line.startswith("|")]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines[2:]]


def place(clause):
    """In the document's order: 4.9, 4.23, 4.23A, 4.24."""
    return [part.zfill(2) for part in re.findall(r"\d+|[A-Z]", clause)]


def is_within(clause, span):
    first, _, last = span.partition(" to ")
    return place(first) <= place(clause) <= place(last or first)


def test_the_tests_and_the_code_that_the_page_names_exist():
    for file, name in re.findall(r"`(test_\w+\.py)(?:::(\w+))?`", PAGE):
        assert f"def {name}(" in (ROOT / "tests" / file).read_text() or not name, f"{file}::{name}"
    paths = set(re.findall(r"`((?!test_)[\w/]+(?:\.py|\.xsd|/))`", PAGE))
    assert [each for each in paths if not ((ROOT / each).exists() or (ROOT / "activities" / each).exists())] == []


@pytest.mark.parametrize("document", DOCUMENTS)
def test_what_is_built_has_its_code_and_a_test_and_the_rest_has_a_reason(document):
    for clauses, state, words, code, tests in rows_of(document):
        assert state in BUILT + UNBUILT, clauses
        assert (bool(words), bool(code), "::test_" in tests) == (True, state in BUILT, state in BUILT), clauses


@pytest.mark.parametrize("document", DOCUMENTS)
def test_every_numbered_clause_is_in_a_row(document):
    file, beginning, fewest = DOCUMENTS[document]
    clauses = set(re.findall(beginning, shared(f"specs/{file}").read_text(), re.MULTILINE))
    headings = {clause for clause in clauses if any(other.startswith(f"{clause}.") for other in clauses)}
    spans = [span for row in rows_of(document) for span in row[0].split(", ")]
    assert len(clauses) >= fewest
    assert sorted(each for each in clauses - headings if not any(is_within(each, span) for span in spans)) == []
