"""The reads and commands that a supplier sends to a working meter.

Money is in millipence, and energy in Wh or litres.
"""

from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime, timedelta
from typing import NamedTuple

from devices.drivers import operations
from devices.drivers.dlms import DlmsSession, understood
from devices.drivers.link import Declined
from devices.protocols import objects, selection, times
from devices.protocols.axdr import Data, Enumerated, Type, Typed, expect, fields
from devices.protocols.objects import PaymentMode, SupplyState
from devices.protocols.octets import ProtocolError
from devices.protocols.xdlms import Member

HALF_HOUR, DAY = timedelta(minutes=30), timedelta(days=1)
NO_ARGUMENT = Typed(Type.INTEGER, 0)

_SECOND = timedelta(seconds=1)
_ENTRIES_AT_ONCE = 960
"""The most log entries that one request asks for.

A block transfer that loses one message starts again, so a long log is read in parts of about two blocks.
"""
_LAST_EVENT = 2**32 - 1


class EnergyEntry(NamedTuple):
    """One entry in a meter's load profile or its log of daily reads."""

    at: datetime
    energy: int


class LogEvent(NamedTuple):
    """One entry in a device's event log."""

    number: int
    at: datetime
    code: int
    detail: bytes


def read_log(
    session: DlmsSession, log: Member, period: timedelta, first: datetime, last: datetime
) -> Iterator[EnergyEntry]:
    """Yield a log's entries from `first` to `last`. Each part of the log is asked for only when it is needed."""
    in_units = operations.read_scale(session)
    first = first.replace(microsecond=0)  # Or an entry could fall between two parts.
    while first <= last:
        end = min(last, first + period * _ENTRIES_AT_ONCE - _SECOND)
        wanted = selection.by_range(session.place_of(objects.CLOCK), times.encode(first), times.encode(end))
        with understood():
            part = [EnergyEntry(at, in_units(value)) for at, value in _timed(session.get(log, wanted), period)]
        yield from (each for each in part if first <= each.at <= end)
        first = end + _SECOND


def _timed(buffer: Data, period: timedelta) -> Iterator[tuple[datetime, Data]]:
    """Yield each entry's time and value. An entry with no time comes one period after the one before it."""
    at = None
    for entry in expect(buffer, list):
        time, value = fields(entry, 2)
        at = at + period if at and time is None else times.required(time)
        yield at, value


@understood()
def read_events(session: DlmsSession, after: int) -> list[LogEvent]:
    """Read the device's events whose numbers are above `after`, in order."""
    wanted = selection.by_range(session.place_of(objects.EVENT_COUNTER), after + 1, _LAST_EVENT)
    entries = (fields(each, 4) for each in expect(session.get(objects.EVENT_LOG, wanted), list))
    events = (
        LogEvent(expect(number, int), times.required(at), expect(code, int), expect(detail, bytes))
        for number, at, code, detail in entries
    )
    return sorted(each for each in events if each.number > after)


@understood()
def read_supply_state(session: DlmsSession) -> SupplyState:
    state = session.get(objects.SUPPLY_STATE)
    if state not in tuple(SupplyState):
        raise ProtocolError("this is no state of a supply switch")
    return SupplyState(expect(state, int))


@understood()
def read_clock(session: DlmsSession) -> datetime:
    return times.required(session.get(objects.CLOCK))


def correct_clock(session: DlmsSession, shown: datetime, error: timedelta) -> None:
    """Move the meter's clock to cancel `error`, by at most what the meter allows in one day.

    The meter refuses if it has already been moved that far today, and that refusal is ignored.
    """
    limit = timedelta(seconds=operations.read_number(session, objects.CLOCK_ADJUSTMENT_LIMIT))
    with suppress(Declined):
        session.set(objects.CLOCK, times.encode(shown - max(-limit, min(error, limit))))


def money(amount: int) -> Data:
    """Return an amount of millipence as the COSEM type that a meter takes."""
    return Typed(Type.DOUBLE_LONG, amount)


@understood()
def set_payment_mode(session: DlmsSession, mode: PaymentMode) -> None:
    """Set the meter's payment mode, and leave the account's status as it is.

    Raise Unconfirmed if no clear answer comes.
    """
    _, status = fields(session.get(objects.ACCOUNT_MODE), 2)
    session.set(objects.ACCOUNT_MODE, (Enumerated(mode), status), can_repeat=False)
