"""The COSEM date-time."""

import struct
from datetime import UTC, datetime, timedelta

from devices.protocols.axdr import Data, expect
from devices.protocols.octets import ProtocolError

_LAYOUT = struct.Struct(">HBBBBBBBhB")
_NO_YEAR, _NO_DEVIATION, _NOT_GIVEN = 0xFFFF, -0x8000, 0xFF


def encode(moment: datetime) -> bytes:
    """Encode a moment as a COSEM date-time in UTC, to the second."""
    utc = moment.astimezone(UTC)
    return _LAYOUT.pack(utc.year, utc.month, utc.day, utc.isoweekday(), utc.hour, utc.minute, utc.second, 0, 0, 0)


def decode(data: Data) -> datetime | None:
    """Return the moment that a Unix time or a COSEM date-time gives, or None if it gives none.

    A date-time's deviation is the minutes from local time to UTC.
    """
    try:
        if not isinstance(data, bytes):
            return None if data is None else datetime.fromtimestamp(expect(data, int), UTC)
        year, month, day, _, hour, minute, second, _, deviation, _ = _LAYOUT.unpack(data)
        if year == _NO_YEAR:
            return None
        local = datetime(year, month, day, hour, minute, second % _NOT_GIVEN, tzinfo=UTC)
        return local + timedelta(minutes=0 if deviation == _NO_DEVIATION else deviation)
    except (ValueError, OverflowError, OSError, struct.error):
        raise ProtocolError("this is not a time") from None


def required(data: Data) -> datetime:
    """Decode a time, and raise ProtocolError if none is given."""
    if moment := decode(data):
        return moment
    raise ProtocolError("a time is missing")
