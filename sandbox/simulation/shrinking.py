"""Making a failing scenario smaller, by delta debugging, until nothing more can be taken out of it."""

from collections.abc import Awaitable, Callable, Collection, Iterator
from copy import deepcopy

from pydantic import ValidationError

from sandbox.scenario import Case, Scenario
from sandbox.simulation.drawing import Document

Fails = Callable[[Document], Awaitable[bool]]
Place = tuple[str | int, ...]
"""The keys and indexes that lead to one value of a document."""

_NEEDED = ("name", "group", "faults_end_after", "operator_recovers_after")
"""The keys that are never taken out. Without the last two, any stranded home would seem to show the failure."""


async def shrink(world: Document, suspects: Collection[str], fails: Fails) -> Document:
    """Return the smallest world found that still fails. `suspects` are the names of the homes that went wrong."""
    world = await _fewer_homes(world, suspects, fails)
    world = world | {"installation": [_without_defaults(home) for home in world["installation"]]}
    while (smaller := await _fewer_keys(world, fails)) != world:
        world = smaller
    return world


async def _fewer_homes(world: Document, suspects: Collection[str], fails: Fails) -> Document:
    homes = world["installation"]
    for home in [each for each in homes if each["name"] in suspects][:3]:
        if await fails(alone := world | {"installation": [home]}):
            return alone
    size = len(homes) // 2
    while size:
        first = 0
        while first < len(homes):
            rest = homes[:first] + homes[first + size :]
            if rest and await fails(world | {"installation": rest}):
                homes = rest
            else:
                first += size
        size //= 2
    return world | {"installation": homes}


async def _fewer_keys(world: Document, fails: Fails) -> Document:
    """Take out each key without which the world still fails.

    It goes from the last, so that taking one out moves none that is still to be tried.
    """
    for place in reversed(list(_places(world))):
        smaller = _without(world, place)
        if _is_valid(smaller) and await fails(smaller):
            world = smaller
    return world


def _places(world: Document) -> Iterator[Place]:
    yield from (("faults", key) for key in world["faults"] if key not in _NEEDED)
    for number, home in enumerate(world["installation"]):
        yield from (("installation", number, "devices", each) for each in range(len(home.get("devices", ()))))
        yield from (("installation", number, key) for key in home if key not in (*_NEEDED, "devices", "faults"))
        yield from (("installation", number, "faults", key) for key in home.get("faults", ()))


def _without(world: Document, place: Place) -> Document:
    smaller = holder = deepcopy(world)
    for key in place[:-1]:
        holder = holder[key]  # type: ignore[index]
    del holder[place[-1]]  # type: ignore[arg-type]
    return smaller


def _without_defaults(home: Document) -> Document:
    given = Case.model_validate(home).model_dump(exclude_defaults=True)
    return {key: value for key, value in home.items() if key in given}


def _is_valid(world: Document) -> bool:
    try:
        Scenario.model_validate(world)
    except ValidationError:
        return False
    return True
