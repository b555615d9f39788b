"""The emulated SM WAN, and the homes that it reaches. They are in a database, so that they outlive a restart."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from functools import cached_property
from pathlib import Path

from sqlalchemy import Select, select
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from devices.emulator.smets2.peer import catch_up, deliver
from devices.emulator.smets2.state import Premises
from schemas.rpc.smets2_calls import FromHub, ToHub
from storage.database import Database
from storage.tables.types import COLUMN_TYPES


class _Base(DeclarativeBase):
    """The base of the emulated SM WAN's tables."""

    type_annotation_map = COLUMN_TYPES


class _Row(_Base):
    """One home's stored state."""

    __tablename__ = "premises"
    name: Mapped[str] = mapped_column(primary_key=True)
    state: Mapped[str]


class _Alias(_Base):
    """A device ID by which a home can be found."""

    __tablename__ = "aliases"
    device_id: Mapped[str] = mapped_column(primary_key=True)
    name: Mapped[str]


def _row_of(device_id: str) -> Select[_Row]:
    return select(_Row).join(_Alias, _Alias.name == _Row.name).where(_Alias.device_id == device_id)


class SmWan:
    """The emulated SM WAN, which carries Commands to hubs.

    Its database is not made until a home has SMETS2 devices.
    """

    def __init__(self, path: Path) -> None:
        self._path = path

    @cached_property
    def _database(self) -> Database:
        return Database(self._path, "emulator", [_Base.metadata])

    def close(self) -> None:
        if "_database" in vars(self):
            self._database.close()

    def put(self, premises: Premises) -> None:
        with self._database.write() as session:
            session.merge(_Row(name=premises.name, state=premises.model_dump_json()))
            for device_id in (premises.name, *(each.id for each in premises.devices.values())):
                session.merge(_Alias(device_id=device_id, name=premises.name))

    def find(self, device_id: str) -> Premises | None:
        """Return a copy of the home that has, or once had, this device. To change the home, use `at`."""
        with self._database.read() as session:
            row = session.scalar(_row_of(device_id))
            return Premises.model_validate_json(row.state) if row else None

    @contextmanager
    def at(self, device_id: str) -> Iterator[Premises | None]:
        """Yield the device's home, or None, and save any changes to it when the block ends."""
        with self._database.write() as session:
            row = session.scalar(_row_of(device_id))
            premises = Premises.model_validate_json(row.state) if row else None
            yield premises
            if row and premises:
                row.state = premises.model_dump_json()

    def exchange(self, call: ToHub, now: datetime) -> FromHub:
        """Deliver any Command in the call, and return the hub's messages that the DCC has not acknowledged."""
        with self.at(call.chf) as premises:
            if premises is None or premises.hub.id != call.chf or not premises.has_wan:
                return FromHub(chf=call.chf, reached=False, messages={})
            premises.outbox = {number: each for number, each in premises.outbox.items() if number > call.taken}
            catch_up(premises, now)
            for message in deliver(premises, call.command, now) if call.command else ():
                premises.queue(message)
            return FromHub(chf=call.chf, messages=premises.outbox)

    def by_hand(self, device_id: str, command: bytes, now: datetime) -> list[bytes]:
        """Deliver a Command from an installer's hand-held terminal, and return the answers. It needs no WAN."""
        with self.at(device_id) as premises:
            if premises is None:
                return []
            catch_up(premises, now)
            return deliver(premises, command, now)
