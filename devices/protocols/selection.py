"""Selective access to a log's buffer by range, which is selector 1 of the Profile generic class (IEC 62056-6-2)."""

from devices.protocols.axdr import Data, Type, Typed, fields
from devices.protocols.xdlms import Member


def by_range(column: Member, first: Data, last: Data) -> Data:
    """Return a descriptor that selects the entries whose value in `column` is from `first` to `last`.

    It asks for every column of those entries.
    """
    logical_name = bytes(map(int, column.obis.split(".")))
    restricting_object = (
        Typed(Type.LONG_UNSIGNED, column.class_id),
        logical_name,
        Typed(Type.INTEGER, column.number),
        Typed(Type.LONG_UNSIGNED, 0),
    )
    return restricting_object, first, last, []


def bounds_of(descriptor: Data) -> tuple[Data, Data]:
    """Return the first and last values of the range that a descriptor selects."""
    _, first, last, _ = fields(descriptor, 4)
    return first, last
