"""The keys file: what `smets1 sandbox expose` prints, with or without `--json`, or a table with the same columns."""

import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, AliasChoices, BeforeValidator, Field, ValidationError, model_validator

from devices.protocols.ciphering import Keys
from domain.devices import Association, DeviceType
from domain.errors import InputError
from domain.model import Value, explain
from schemas.tabular.tables import WORKBOOK_SUFFIXES, decode, read_bytes, read_table

_PRINTED_HEADING = re.compile(r"^\s*Device +Server +Association +Client +Authentication key +Encryption key.*$", re.M)
_PRINTED = ("device", "server", "association", "client", "authentication_key", "encryption_key", "next_counter")
_NAMES = {each.lower(): each for each in (*DeviceType, *Association)}


def _name(given: object) -> object:
    return _NAMES.get(re.sub(r"[\s_-]", "", given).lower(), given) if isinstance(given, str) else given


def _key(text: str) -> str:
    digits = re.sub(r"[\s:-]", "", text).lower().removeprefix("0x")
    if not re.fullmatch("[0-9a-f]{32}", digits):
        raise ValueError("a key is 32 hex digits")
    return digits


Key = Annotated[str, AfterValidator(_key)]


class Access(Value):
    """The keys and addresses of one association of one device.

    The probe uses the profile's addresses: these only show what to change in it.
    """

    device: Annotated[DeviceType, BeforeValidator(_name)]
    association: Annotated[Association, BeforeValidator(_name)]
    server: int | None = None
    client: int | None = None
    authentication_key: Key | None = Field(default=None, repr=False)
    encryption_key: Key | None = Field(default=None, repr=False)
    next_counter: int | None = Field(None, validation_alias=AliasChoices("next_counter", "next_invocation_counter"))
    """The invocation counter to start from, for a device that does not show its own."""

    @model_validator(mode="after")
    def _has_its_keys(self) -> Self:
        if self.association is not Association.PUBLIC and self.keys is None:
            raise ValueError(f"the {self.association} association needs an authentication_key and an encryption_key")
        return self

    @property
    def keys(self) -> Keys | None:
        if not (self.authentication_key and self.encryption_key):
            return None
        return Keys(
            authentication=bytes.fromhex(self.authentication_key), encryption=bytes.fromhex(self.encryption_key)
        )


class _File(Value):
    """A keys file in its JSON form."""

    associations: list[Access]


Accesses = Mapping[tuple[DeviceType, Association], Access]


def read_keys(path: Path) -> Accesses:
    """Read a keys file, and return its entries by device and association.

    No error message quotes the file, as any part of it may be a key.
    """
    found: dict[tuple[DeviceType, Association], Access] = {}
    for each in _rows(path):
        if found.setdefault((each.device, each.association), each) != each:
            raise InputError(f"{path}: the {each.device}'s {each.association} association is there twice. Keep one.")
    if not found:
        raise InputError(f"{path}: it has no associations. docs/devices.md describes a keys file.")
    return found


def _rows(path: Path) -> list[Access]:
    text = "" if path.suffix.lower() in WORKBOOK_SUFFIXES else decode(read_bytes(path), str(path)).strip()
    try:
        if text.startswith(("{", "[")):
            document = json.loads(text)
            return _File.model_validate(document if text[0] == "{" else {"associations": document}).associations
        if heading := _PRINTED_HEADING.search(_as_printed(text)):
            return _File.model_validate({"associations": _printed(heading.string[heading.end() :])}).associations
        return list(read_table(path, Access))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}: this is not JSON: {error}.") from None
    except RecursionError:
        raise InputError(f"{path}: this is nested too deeply to be a keys file.") from None
    except ValidationError as error:
        raise InputError(f"{path}: {explain(error)}. docs/devices.md describes a keys file.") from None
    except InputError as error:
        raise InputError(re.sub(r"(?:[0-9A-Fa-f]{2}[ :-]?){6,}[0-9A-Fa-f]?", "…", str(error))) from None


def _as_printed(text: str) -> str:
    """Remove what a terminal or a web page adds: colours, and other kinds of space and line end."""
    lines = re.sub(r"\x1b\[[0-9;]*m", "", text).splitlines()
    return "\n".join(" ".join(each.split()) for each in lines)


def _printed(text: str) -> Iterator[dict[str, str]]:
    for cells in map(str.split, text.splitlines()):
        if cells and cells[0] != "Listening":
            yield dict(zip(_PRINTED, cells, strict=False))
