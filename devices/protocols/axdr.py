"""COSEM data in A-XDR (IEC 62056-6-2). Every type can be read."""

import struct
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from typing import TypeAlias, TypeVar

from devices.protocols.octets import ProtocolError, Reader, encode_length, tagged, with_length

T = TypeVar("T")


class Type(IntEnum):
    """The tag of a COSEM data type."""

    NULL_DATA = 0
    ARRAY = 1
    STRUCTURE = 2
    BOOLEAN = 3
    BIT_STRING = 4
    DOUBLE_LONG = 5
    DOUBLE_LONG_UNSIGNED = 6
    OCTET_STRING = 9
    VISIBLE_STRING = 10
    UTF8_STRING = 12
    BCD = 13
    INTEGER = 15
    LONG = 16
    UNSIGNED = 17
    LONG_UNSIGNED = 18
    COMPACT_ARRAY = 19
    LONG64 = 20
    LONG64_UNSIGNED = 21
    ENUM = 22
    FLOAT32 = 23
    FLOAT64 = 24
    DATE_TIME = 25
    DATE = 26
    TIME = 27
    DELTA_INTEGER = 28
    DELTA_LONG = 29
    DELTA_DOUBLE_LONG = 30
    DELTA_UNSIGNED = 31
    DELTA_LONG_UNSIGNED = 32
    DELTA_DOUBLE_LONG_UNSIGNED = 33
    DONT_CARE = 255

    @property
    def label(self) -> str:
        """Return the type's name as the standard spells it."""
        return self.name.lower().replace("_", "-")


class Enumerated(int):
    """A COSEM `enum`. A plain int is written as `double-long-unsigned`."""


class Bits(bytes):
    """A COSEM `bit-string` of whole octets."""


@dataclass(frozen=True)
class Typed:
    """A value that is to be written as this type, and not as its usual one."""

    type: Type
    value: bool | int | float | bytes


Data: TypeAlias = "bool | int | float | bytes | Typed | list[Data] | tuple[Data, ...] | None"
"""Any COSEM value.

A list is an `array`, and a tuple a `structure`. Strings, dates and times are read as their octets.
"""

NUMBERS = {
    kind: struct.Struct(f">{code}")
    for code, kinds in {
        "b": (Type.INTEGER, Type.DELTA_INTEGER),
        "B": (Type.UNSIGNED, Type.DELTA_UNSIGNED, Type.BCD, Type.ENUM),
        "h": (Type.LONG, Type.DELTA_LONG),
        "H": (Type.LONG_UNSIGNED, Type.DELTA_LONG_UNSIGNED),
        "i": (Type.DOUBLE_LONG, Type.DELTA_DOUBLE_LONG),
        "I": (Type.DOUBLE_LONG_UNSIGNED, Type.DELTA_DOUBLE_LONG_UNSIGNED),
        "q": (Type.LONG64,),
        "Q": (Type.LONG64_UNSIGNED,),
        "f": (Type.FLOAT32,),
        "d": (Type.FLOAT64,),
        "?": (Type.BOOLEAN,),
    }.items()
    for kind in kinds
}
STRINGS = (Type.OCTET_STRING, Type.VISIBLE_STRING, Type.UTF8_STRING)
_FIXED = {Type.DATE_TIME: 12, Type.DATE: 5, Type.TIME: 4}
_DEEPEST = 8


def encode(data: Data) -> bytes:
    match data:
        case None:
            return bytes([Type.NULL_DATA])
        case Typed():
            return bytes([data.type]) + _content(data)
        case Bits():
            return bytes([Type.BIT_STRING]) + encode_length(8 * len(data)) + data
        case bytes():
            return tagged(Type.OCTET_STRING, data)
        case list() | tuple():
            tag = Type.ARRAY if isinstance(data, list) else Type.STRUCTURE
            return bytes([tag]) + encode_length(len(data)) + b"".join(map(encode, data))
        case _:
            return encode(Typed(_usual_type(data), data))


def _usual_type(number: float) -> Type:
    match number:
        case bool():
            return Type.BOOLEAN
        case Enumerated():
            return Type.ENUM
        case int() if number < 0:
            return Type.LONG64
        case int():
            return Type.DOUBLE_LONG_UNSIGNED if number < 2**32 else Type.LONG64_UNSIGNED
    return Type.FLOAT64


def _content(data: Typed) -> bytes:
    kind, value = data.type, data.value
    if isinstance(value, bytes) and kind in STRINGS:
        return with_length(value)
    if isinstance(value, bytes) and len(value) == _FIXED.get(kind):
        return value
    try:
        return NUMBERS[kind].pack(value)
    except (KeyError, struct.error, OverflowError):
        raise ProtocolError(f"this value cannot be written as {kind.label}") from None


def decode(reader: Reader, depth: int = 0) -> Data:
    kind = _read_type(reader, depth)
    if kind in (Type.ARRAY, Type.STRUCTURE):
        items = [decode(reader, depth + 1) for _ in range(reader.length())]
        return items if kind is Type.ARRAY else tuple(items)
    if kind is Type.COMPACT_ARRAY:
        read_item, contents, items = _describe(reader, depth + 1), Reader(reader.counted()), []
        while contents:
            items.append(read_item(contents))
        return items
    return _simple(kind, reader)


def _read_type(reader: Reader, depth: int) -> Type:
    if depth > _DEEPEST:
        raise ProtocolError("the data is nested too deeply")
    try:
        return Type(tag := reader.number())
    except ValueError:
        raise ProtocolError(f"there is no data type {tag}") from None


def _simple(kind: Type, reader: Reader) -> Data:
    if layout := NUMBERS.get(kind):
        [number] = layout.unpack(reader.take(layout.size))
        return Enumerated(number) if kind is Type.ENUM else number
    if kind in STRINGS:
        return reader.counted()
    if kind in _FIXED:
        return reader.take(_FIXED[kind])
    if kind is Type.BIT_STRING:
        return Bits(reader.take((reader.length() + 7) // 8))
    return None


def _describe(reader: Reader, depth: int) -> Callable[[Reader], Data]:
    """Read a compact array's type description. Each item takes up some octets, so a few cannot stand for millions."""
    kind = _read_type(reader, depth)
    if kind is Type.ARRAY and (count := reader.number(2)):
        read_item = _describe(reader, depth + 1)
        return lambda contents: [read_item(contents) for _ in range(count)]
    if kind is Type.STRUCTURE and (parts := [_describe(reader, depth + 1) for _ in range(reader.length())]):
        return lambda contents: tuple(read_part(contents) for read_part in parts)
    if kind in (Type.ARRAY, Type.STRUCTURE, Type.COMPACT_ARRAY, Type.NULL_DATA, Type.DONT_CARE):
        raise ProtocolError(f"a compact array cannot hold an empty {kind.label}")
    return partial(_simple, kind)


def expect(data: object, kind: type[T]) -> T:
    """Return the data, or raise ProtocolError unless it is of this Python type."""
    if not isinstance(data, kind):
        raise ProtocolError(f"expected {kind.__name__}, found {type(data).__name__}")
    return data


def fields(data: object, count: int) -> tuple[Data, ...]:
    """Return a structure's fields, or raise ProtocolError unless it has exactly `count`."""
    if not isinstance(data, tuple) or len(data) != count:
        raise ProtocolError(f"expected a structure of {count} fields")
    return data
