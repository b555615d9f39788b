"""The findings about a stuck home's devices, and the ways of recovering it that they leave open."""

from enum import StrEnum
from typing import Literal

from domain.devices import DeviceType, Network
from domain.model import Value


class Way(StrEnum):
    """A way to recover a stuck home: on to the DCC, back to its SMSO, or by writing it off."""

    FORWARD = "forward"
    BACK = "back"
    WRITE_OFF = "write-off"


class Mode(StrEnum):
    """The work that a home's file set does for its recovery."""

    AGAIN = "again"
    """The home gets a whole new set of files. What the devices have already taken is not done again."""
    FINISH = "finish"
    """The hub is in the inventory, so only the SCF and the rest of Table 6.3 are left."""
    BACK = "back"


class AcceptedKey(StrEnum):
    """The answer to whose key a device accepts."""

    SMSO = "the SMSO's"
    RESTORABLE = "ours, and the SMSO's can be put back"
    DCC = "ours"
    NEITHER = "neither"
    IN_DOUBT = "in doubt, as only a key change could tell"


class KeyFinding(Value):
    """The finding about one key of one device."""

    device: DeviceType
    key: str
    """The name of the key: an Application Association, `master` or `SUA`."""
    accepted: AcceptedKey
    is_critical: bool = False
    """Whether it is what the ESME needs for critical commands."""


class Examination(Value):
    """The findings from asking a stuck home's hub and meters."""

    network: Network
    answers: bool = False
    """Whether the hub answered on that network."""
    admits: Literal["dcc", "smso"] | None = None
    """The party whose TLS certificate the hub trusts, in groups EA and EB."""
    keys: tuple[KeyFinding, ...] = ()
    problem: str = ""
    """The problem that cut the examination short, if any."""
    in_inventory: bool = False

    @property
    def reachable_by(self) -> str:
        is_usable = self.answers and self.admits in (None, self.network)
        return self.network if is_usable else "nobody"

    @property
    def why_not_back(self) -> str | None:
        """Return why the home cannot be handed back, or None if the devices show that the SMSO would control it."""
        if self.in_inventory:
            return "its hub is commissioned in the inventory"
        if not self.answers or self.problem:
            return self.problem or "its hub does not answer"
        for each in self.keys:
            is_ours = each.accepted in (AcceptedKey.DCC, AcceptedKey.IN_DOUBT)
            if is_ours or (each.is_critical and each.accepted is AcceptedKey.NEITHER):
                return f"the {each.key} key that its {each.device} takes is {each.accepted}"
        return None


def closed_ways(found: Examination, why_no_record: str | None) -> dict[Way, str]:
    """Return each way that is not open, and why. A home can always be written off."""
    closed = {Way.BACK: found.why_not_back, Way.FORWARD: None if found.in_inventory else why_no_record}
    return {way: why for way, why in closed.items() if why}


def safest_way(found: Examination, closed: dict[Way, str]) -> Way | None:
    """Return the way back if it is open, or else the way forward if that can be taken, or else None.

    Going back changes no key that cannot be put back. Nothing is written off unasked, as that costs a site visit.
    """
    if Way.BACK not in closed:
        return Way.BACK
    can_go_on = found.in_inventory or (found.answers and Way.FORWARD not in closed)
    return Way.FORWARD if can_go_on else None
