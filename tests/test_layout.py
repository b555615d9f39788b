"""The source stays easy to find one's way in."""

import ast
import re
from collections import Counter

from tests.support import ROOT, source_files

MOST_FILES = 22
GROUPED = ("activities", "operations", "sandbox", "schemas", "workflows")
TWINS = {
    *("Base", "_Alias", "_Base", "_Row"),  # The tables of different databases.
    "Node",  # DUIS, and the SMETS1 Migration Schema.
    "Request",  # DUIS, and xDLMS.
    "Service",  # The GBCS, and xDLMS.
    *("IssueCredentials", "Join", "RestoreGpfLog", "Unjoin", "UpdateCredentials"),  # DUIS, and the GBCS.
}


def test_no_folder_is_crowded():
    sizes = Counter(path.parent.relative_to(ROOT) for path in source_files())
    assert {str(folder) for folder, size in sizes.items() if size > MOST_FILES and folder.parts[0] in GROUPED} == set()


def test_two_classes_share_a_name_only_if_they_are_of_different_formats_or_databases():
    nodes = (node for path in source_files() for node in ast.parse(path.read_text()).body)
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert {name for name, count in names.items() if count > 1} == TWINS


def test_each_source_file_that_the_docs_name_exists():
    tops = "|".join(sorted({path.relative_to(ROOT).parts[0] for path in source_files()}))
    text = "".join(page.read_text() for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")])
    named = set(re.findall(rf"[`(/]((?:{tops})/[\w/]*(?:\.py|/))[`)#]", text))
    assert len(named) > 50
    to_be_written_by_the_reader = {"activities/duis/requests/payment_mode.py"}
    assert {each for each in named if not (ROOT / each).exists()} == to_be_written_by_the_reader
