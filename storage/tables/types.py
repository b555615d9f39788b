"""Column types."""

import enum
from datetime import UTC, datetime
from typing import Any

from pydantic import TypeAdapter
from sqlalchemy import BigInteger, DateTime, Dialect, Enum, Integer, Text, TypeDecorator


class UtcTime(TypeDecorator[datetime]):
    """A column that stores an aware datetime as UTC, and reads it back aware."""

    impl = DateTime
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        return value and value.astimezone(UTC).replace(tzinfo=None)

    def process_result_value(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        return value and value.replace(tzinfo=UTC)


class Json(TypeDecorator[Any]):
    """A column that stores a value of any type that pydantic knows, as JSON. Assign a new value to change it."""

    impl = Text
    cache_ok = True

    def __init__(self, kind: Any) -> None:
        super().__init__()
        self.kind = kind
        self._adapter = TypeAdapter(kind)

    def process_bind_param(self, value: Any, dialect: Dialect) -> str | None:
        return None if value is None else self._adapter.dump_json(value).decode()

    def process_result_value(self, value: str | None, dialect: Dialect) -> Any:
        return None if value is None else self._adapter.validate_json(value)


COLUMN_TYPES = {
    datetime: UtcTime,
    int: BigInteger().with_variant(Integer, "sqlite"),
    str: Text,
    enum.Enum: Enum(enum.Enum, native_enum=False, length=40),
}
