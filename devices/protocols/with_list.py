"""GET-with-list (IEC 62056-5-3): several short attributes in one exchange."""

from collections.abc import Callable, Sequence

from devices.protocols import axdr
from devices.protocols.axdr import Data
from devices.protocols.octets import Reader
from devices.protocols.xdlms import Member, Request, Response, Service, read_member, read_response_head

_WITH_LIST = 3
_NO_SELECTION = 0


def request(members: Sequence[Member]) -> bytes:
    head = bytes([Service.GET, _WITH_LIST, Request(Service.GET, members[0]).invoke_id, len(members)])
    return head + b"".join(each.encode() + bytes([_NO_SELECTION]) for each in members)


def read_answer(apdu: bytes, members: Sequence[Member]) -> list[Data] | None:
    """Return the attributes' values, or None unless this one message has a value for each."""
    reader, values = Reader(apdu), []
    if read_response_head(reader, Request(Service.GET, members[0])) != _WITH_LIST or reader.number() != len(members):
        return None
    for _ in members:
        if reader.number():
            return None
        values.append(axdr.decode(reader))
    return values


def is_request(apdu: bytes) -> bool:
    return apdu.startswith(bytes([Service.GET, _WITH_LIST]))


def answer(apdu: bytes, serve: Callable[[Request], Response]) -> bytes:
    """Answer a GET-with-list as the server, calling `serve` for each attribute."""
    reader = Reader(apdu)
    _, _, invoke_id, count = reader.take(4)
    reply = bytes([Service.GET + 4, _WITH_LIST, invoke_id, count])
    for _ in range(count):
        asked = Request(Service.GET, read_member(reader), invoke_id=invoke_id)
        reader.expect(_NO_SELECTION)
        reply += serve(asked).encode(asked).removeprefix(asked.response_head())
    return reply
