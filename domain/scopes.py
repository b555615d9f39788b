"""Which homes a pause or an Incident is about."""

import re
from typing import Literal, Self

from domain.groups import GroupId
from domain.model import Value
from domain.parties import SMSOS


class Scope(Value):
    """A set of homes: all of them, or those of one SMSO, group or supplier."""

    kind: Literal["everything", "smso", "group", "supplier"] = "everything"
    name: str = ""

    @classmethod
    def read(cls, word: str) -> Self:
        """Return the scope that a name stands for, or raise ValueError.

        The name is enough, as no SMSO, group or Signifier has another's name.
        """
        name = word.strip().upper()
        if name in ("EVERYTHING", "ALL"):
            return cls()
        if name in SMSOS:
            return cls(kind="smso", name=name)
        if name in tuple(GroupId):
            return cls(kind="group", name=name)
        if re.fullmatch("[A-Z0-9]{1,30}", name):
            return cls(kind="supplier", name=name)
        raise ValueError('Give "everything", an SMSO, a group or a supplier\'s Signifier.')

    def __str__(self) -> str:
        return f"{'SMSO' if self.kind == 'smso' else self.kind} {self.name}".strip()
