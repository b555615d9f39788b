"""COSEM data in A-XDR (IEC 62056-6-2), as far as our objects need it."""

from typing import TypeAlias, TypeVar

from devices.protocols.octets import ProtocolError, Reader, encode_length, tagged

T = TypeVar("T")


class Enumerated(int):
    """A COSEM `enum`. A plain int is written as `double-long-unsigned`."""


class Bits(bytes):
    """A COSEM `bit-string` of whole octets."""


Data: TypeAlias = "bool | int | bytes | list[Data] | tuple[Data, ...] | None"
"""A list is an `array`, and a tuple a `structure`."""

_NULL, _ARRAY, _STRUCTURE, _BOOLEAN, _BITS, _UNSIGNED, _OCTETS, _VISIBLE, _ENUM = 0, 1, 2, 3, 4, 6, 9, 10, 22
_INTEGERS = {5: (4, True), 6: (4, False), 15: (1, True), 16: (2, True), 17: (1, False), 18: (2, False), 21: (8, False)}
_DEEPEST = 8


def encode(data: Data) -> bytes:
    match data:
        case None:
            return bytes([_NULL])
        case bool():
            return bytes([_BOOLEAN, data])
        case Enumerated():
            return bytes([_ENUM, data])
        case int():
            return bytes([_UNSIGNED]) + data.to_bytes(4)
        case Bits():
            return bytes([_BITS]) + encode_length(8 * len(data)) + data
        case bytes():
            return tagged(_OCTETS, data)
        case _:
            tag = _ARRAY if isinstance(data, list) else _STRUCTURE
            return bytes([tag]) + encode_length(len(data)) + b"".join(map(encode, data))


def decode(reader: Reader, depth: int = 0) -> Data:
    tag = reader.number()
    if tag in _INTEGERS:
        size, signed = _INTEGERS[tag]
        return int.from_bytes(reader.take(size), signed=signed)
    if tag in (_ARRAY, _STRUCTURE) and depth < _DEEPEST:
        items = [decode(reader, depth + 1) for _ in range(reader.length())]
        return items if tag == _ARRAY else tuple(items)
    if tag in (_OCTETS, _VISIBLE):
        return reader.counted()
    if tag == _BITS:
        return Bits(reader.take((reader.length() + 7) // 8))
    if tag == _BOOLEAN:
        return bool(reader.number())
    if tag == _ENUM:
        return Enumerated(reader.number())
    if tag == _NULL:
        return None
    raise ProtocolError(f"data of type {tag} is not supported here")


def expect(data: object, kind: type[T]) -> T:
    if not isinstance(data, kind):
        raise ProtocolError(f"expected {kind.__name__}, found {type(data).__name__}")
    return data


def fields(data: object, count: int) -> tuple[Data, ...]:
    if not isinstance(data, tuple) or len(data) != count:
        raise ProtocolError(f"expected a structure of {count} fields")
    return data
