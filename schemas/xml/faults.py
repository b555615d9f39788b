"""How a document differs from its schema, in words that hold nothing of the document but its line numbers."""

from dataclasses import dataclass

from domain.model import Value

_MOST_IN_BRIEF = 20
_LONGEST_BRIEF = 4000
"""The most characters in a brief, which goes into Incidents, and so into workflow histories."""


class Fault(Value):
    """One place where a document differs from its schema, and what was expected there."""

    path: str
    """The fault's XPath. An element whose name the schema does not have is `*`, as that name could be anything."""
    line: int
    expected: str

    def __str__(self) -> str:
        return f"line {self.line}, {self.path}: expected {self.expected}"


@dataclass(frozen=True)
class SchemaFaults:
    """All the faults that were found in one document, in the order of their lines."""

    found: tuple[Fault, ...] = ()
    stopped_at: int | None = None
    """The line at which the search ended, if the document is too large to search to its end."""

    def lines(self, most: int | None = None) -> list[str]:
        """Return a line for each fault, up to `most`, and then lines that say what is left out."""
        shown = self.found[:most]
        lines = [str(each) for each in shown]
        if more := len(self.found) - len(shown):
            lines.append(f"and {more:,} more, which `smets1 verify` lists")
        if self.stopped_at is not None:
            lines.append(f"the search ended at line {self.stopped_at}, so there may be others")
        return lines

    def brief(self) -> str:
        """Return the first faults on one line that is short enough for a workflow's history."""
        most = _MOST_IN_BRIEF
        while len(text := "; ".join(self.lines(most))) > _LONGEST_BRIEF:
            most -= 1
        return text
