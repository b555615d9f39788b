"""All the emulated homes, kept in a database of their own so that they outlive a restart."""

import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from weakref import WeakValueDictionary

from sqlalchemy import Text, bindparam, func, insert, select, type_coerce, update
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from devices.emulator.state import EmulatedHome
from domain.identifiers import supply_point_key
from storage.database import Database
from storage.tables.types import COLUMN_TYPES, Json


class _Base(DeclarativeBase):
    """The base of the emulated homes' tables."""

    type_annotation_map = COLUMN_TYPES


class _Row(_Base):
    """One emulated home's stored state."""

    __tablename__ = "homes"
    place: Mapped[int] = mapped_column(primary_key=True)
    chf: Mapped[str] = mapped_column(unique=True)
    state: Mapped[EmulatedHome] = mapped_column(Json(EmulatedHome))


class _Alias(_Base):
    """A name by which a home can be found: a device's ID, a supply point, or a SIM's address."""

    __tablename__ = "aliases"
    alias: Mapped[str] = mapped_column(primary_key=True)
    chf: Mapped[str]


_FIND = (
    select(_Row.chf, type_coerce(_Row.state, Text).label("state"))
    .join(_Alias, _Alias.chf == _Row.chf)
    .where(_Alias.alias == bindparam("alias"))
)
_SAVE = update(_Row).where(_Row.chf == bindparam("hub"))
_UNSAVED_COUNTERS = 1000
"""The amount added to a device's invocation counter when its home is loaded.

It is more than a device uses between one save and the next, so that it uses none again after a kill.
"""


def supply_point(mpxn: str) -> str:
    """Return the alias by which `Estate.find` finds the home that has this MPAN or MPRN."""
    return f"mpxn:{supply_point_key(mpxn)}"


class OpenHome:
    """A home that is in use. Everyone who has it open shares this object, and changes it under its lock."""

    def __init__(self, home: EmulatedHome, database: Database) -> None:
        self.home = home
        self.lock = threading.RLock()
        self._database = database

    @property
    def images(self) -> Path:
        """Return the folder for the firmware that devices are being sent."""
        return self._database.path.with_name("images")

    def save(self) -> None:
        with self.lock, self._database.write() as session:
            session.connection().execute(_SAVE, {"hub": self.home.chf, "state": self.home})


class Estate:
    """The database of emulated homes, which finds each by a device, a supply point or a SIM."""

    def __init__(self, path: Path) -> None:
        self.database = Database(path, "emulator", [_Base.metadata])
        self._lock = threading.Lock()
        self._open: WeakValueDictionary[str, OpenHome] = WeakValueDictionary()

    def __len__(self) -> int:
        with self.database.read() as session:
            return session.scalar(select(func.count(_Row.place))) or 0

    def __iter__(self) -> Iterator[EmulatedHome]:
        with self.database.read() as session:
            yield from session.scalars(select(_Row.state).order_by(_Row.place)).yield_per(200)

    def stored(self, chf: str) -> EmulatedHome:
        """Return a copy of the hub's home as it was last saved."""
        with self.database.read() as session:
            return session.scalars(select(_Row.state).where(_Row.chf == chf)).one()

    def last_chf(self) -> str:
        """Return the hub ID of the home that was added last."""
        with self.database.read() as session:
            return session.scalars(select(_Row.chf).order_by(_Row.place.desc()).limit(1)).one()

    def add(self, homes: Iterable[EmulatedHome]) -> None:
        with self.database.write() as session:
            for home in homes:
                points = (supply_point(mpxn) for mpxn in (home.account.mpan, home.account.mprn) if mpxn)
                aliases = (home.imsi, home.ip_address, *points, *(device.id for device in home.devices.values()))
                session.connection().execute(insert(_Row), {"chf": home.chf, "state": home})
                session.connection().execute(insert(_Alias), [{"alias": each, "chf": home.chf} for each in aliases])

    def find(self, alias: str) -> OpenHome | None:
        with self._lock, self.database.read() as session:
            found = session.connection().execute(_FIND, {"alias": alias}).first()
            if found is None:
                return None
            if (site := self._open.get(found.chf)) is None:
                self._open[found.chf] = site = OpenHome(EmulatedHome.model_validate_json(found.state), self.database)
                for device in site.home.devices.values():
                    device.own_counter += _UNSAVED_COUNTERS
            return site
