"""Block transfer of GET, SET and ACTION (IEC 62056-5-3), for whatever is longer than the other end takes."""

from collections.abc import Callable
from dataclasses import replace

from devices.protocols import axdr, with_list
from devices.protocols.octets import ProtocolError, Reader, with_length
from devices.protocols.xdlms import Request, Response, Service, read_member, read_response_head
from domain.pieces import pieces

MOST_BLOCKS = 4096
LONGEST_VALUE = 2**20

_NORMAL = 1
# The forms that each message can take, by the number that follows its tag.
_FIRST_BLOCK = {Service.SET: 2, Service.ACTION: 4}
_LATER_BLOCK = {Service.SET: 3, Service.ACTION: 6}
_BLOCK_TAKEN = {Service.SET: 2, Service.ACTION: 4}
_LAST_BLOCK_TAKEN = 3
_SEND_NEXT_BLOCK = _ANSWER_BLOCK = 2
LONGEST_HEAD = 21
"""The most octets that come before the data in a first block."""
_SUCCESS_WITH_DATA = b"\x00\x01\x00"
"""The result that may come before the value, in the blocks of an ACTION's response.

No value that needs blocks begins so.
"""


def _split(octets: bytes, size: int) -> list[bytes]:
    if size < 1:
        raise ProtocolError("the other end takes no message that is long enough for a block")
    return list(pieces(octets, size))


def _place(number: int, count: int) -> bytes:
    return bytes([number == count]) + number.to_bytes(4)


def _confirm_number(reader: Reader, due: int) -> None:
    if (number := reader.number(4)) != due:
        raise ProtocolError(f"block {number} came when block {due} was due")


def _join(parts: bytearray, more: bytes, number: int) -> None:
    parts += more
    if number >= MOST_BLOCKS or len(parts) > LONGEST_VALUE:
        raise ProtocolError("the value is too long")


def ask(request: Request, exchange: Callable[[bytes], bytes], room: int) -> Response:
    """Send a request as the client and return its response, using blocks either way where needed.

    `room` is the longest APDU that may be given to `exchange`.
    """
    whole = request.encode()
    fits = len(whole) <= room or request.service is Service.GET
    answer = exchange(whole) if fits else _send_in_blocks(request, exchange, room)
    reader = Reader(answer)
    form = read_response_head(reader, request)
    if request.service is Service.SET and form == _LAST_BLOCK_TAKEN:
        return Response(reader.number())
    if request.service is not Service.SET and form == _ANSWER_BLOCK:
        return _collect_blocks(request, reader, exchange)
    return Response.decode(answer, request)


def _send_in_blocks(request: Request, exchange: Callable[[bytes], bytes], room: int) -> bytes:
    """Send a request in blocks, and return the answer to the last, or to one that ended the transfer early."""
    service, parts = request.service, _split(axdr.encode(request.data), room - LONGEST_HEAD)
    no_selection = b"\x00" * (service is Service.SET)
    head = bytes([service, _FIRST_BLOCK[service], request.invoke_id]) + request.member.encode() + no_selection
    for number, part in enumerate(parts, start=1):
        answer = exchange(head + _place(number, len(parts)) + with_length(part))
        reader = Reader(answer)
        if number == len(parts):
            break
        if (form := read_response_head(reader, request)) != _BLOCK_TAKEN[service]:
            if form == _ANSWER_BLOCK or not reader.number():
                raise ProtocolError("it reports success before it has had the last block")
            break
        _confirm_number(reader, number)
        head = bytes([service, _LATER_BLOCK[service], request.invoke_id])
    return answer


def _collect_blocks(request: Request, reader: Reader, exchange: Callable[[bytes], bytes]) -> Response:
    parts, number = bytearray(), 1
    while True:
        is_last = reader.number()
        _confirm_number(reader, number)
        if request.service is Service.GET and reader.number():
            return Response(reader.number())
        _join(parts, reader.counted(), number)
        if is_last:
            value = parts.removeprefix(_SUCCESS_WITH_DATA) if request.service is Service.ACTION else parts
            return Response(data=axdr.decode(Reader(bytes(value))))
        answer = exchange(bytes([request.service, _SEND_NEXT_BLOCK, request.invoke_id]) + number.to_bytes(4))
        reader = Reader(answer)
        if read_response_head(reader, request) != _ANSWER_BLOCK:
            if request.service is Service.GET and (ending := Response.decode(answer, request)).status:
                return ending
            raise ProtocolError("a block transfer ended before its last block")
        number += 1


class Answerer:
    """The server's side of block transfer, for one association.

    It answers with blocks of `block_size` where a value is longer.
    """

    def __init__(self, block_size: int) -> None:
        self._block_size = block_size
        self._request: Request | None = None
        self._taken, self._to_give, self._number = bytearray(), list[bytes](), 0

    def answer(self, apdu: bytes, serve: Callable[[Request], Response]) -> bytes:
        """Return the reply to one APDU, calling `serve` once a whole request has come."""
        if with_list.is_request(apdu):
            return with_list.answer(apdu, serve)
        reader = Reader(apdu)
        tag, form, invoke_id = reader.take(3)
        if form == _NORMAL or tag not in tuple(Service):
            return self._give(request := Request.decode(apdu), serve(request))
        service = Service(tag)
        if form == _FIRST_BLOCK.get(service):
            self._request = Request(service, read_member(reader), invoke_id=invoke_id)
            self._taken, self._to_give, self._number = bytearray(), [], 0
            reader.take(service is Service.SET)
        elif self._request is None or self._request.service is not service:
            raise ProtocolError("no block transfer is under way")
        elif form == _SEND_NEXT_BLOCK and self._number < len(self._to_give):
            _confirm_number(reader, self._number)
            return self._next_block(self._request)
        elif form != _LATER_BLOCK.get(service):
            raise ProtocolError(f"form {form} of {service.name} is not supported")
        return self._take_block(self._request, reader, serve)

    def _take_block(self, request: Request, reader: Reader, serve: Callable[[Request], Response]) -> bytes:
        is_last, self._number = reader.number(), self._number + 1
        _confirm_number(reader, self._number)
        _join(self._taken, reader.counted(), self._number)
        number = self._number.to_bytes(4)
        if not is_last:
            return request.response_head(_BLOCK_TAKEN[request.service]) + number
        self._request, octets = None, bytes(self._taken)
        response = serve(replace(request, data=axdr.decode(Reader(octets)), data_type=octets[0]))
        if request.service is Service.SET:
            return request.response_head(_LAST_BLOCK_TAKEN) + bytes([response.status]) + number
        return self._give(request, response)

    def _give(self, request: Request, response: Response) -> bytes:
        parts = _split(axdr.encode(response.data), self._block_size)
        if response.status or len(parts) == 1:
            self._request = None
            return response.encode(request)
        self._request, self._to_give, self._number = request, parts, 0
        return self._next_block(request)

    def _next_block(self, request: Request) -> bytes:
        self._number += 1
        place, is_data = _place(self._number, len(self._to_give)), b"\x00" * (request.service is Service.GET)
        return request.response_head(_ANSWER_BLOCK) + place + is_data + with_length(self._to_give[self._number - 1])
