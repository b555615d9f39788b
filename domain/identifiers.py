"""Identifiers of devices, parties, certificates, supply points and file sets."""

import ipaddress
import re
from functools import lru_cache
from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator

from domain.model import Value

_EUI64 = re.compile(r"[0-9A-F]{2}(-[0-9A-F]{2}){7}")
_MPAN_WEIGHTS = (3, 5, 7, 13, 17, 19, 23, 29, 31, 37, 41, 43)


@lru_cache(4096)
def eui64(text: str) -> str:
    """Return an EUI-64 in its canonical spelling, upper case with hyphens, or raise ValueError."""
    spelled = text.strip().upper()
    if not _EUI64.fullmatch(spelled):
        raise ValueError(f"{text!r} is not an EUI-64: write eight pairs of hex digits, like 70-B3-D5-1F-30-00-A0-01")
    return spelled


def is_eui64(text: str) -> bool:
    """Return whether the text is an EUI-64 in its canonical spelling."""
    return _EUI64.fullmatch(text) is not None


Eui64 = Annotated[str, AfterValidator(eui64)]


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"


def eui64_from_bytes(octets: bytes) -> str:
    return eui64(octets.hex("-"))


def eui64_to_bytes(identifier: str) -> bytes:
    return bytes.fromhex(identifier.replace("-", ""))


def mpan_check_digit(first_twelve: str) -> str:
    return str(sum(int(digit) * weight for digit, weight in zip(first_twelve, _MPAN_WEIGHTS, strict=True)) % 11 % 10)


def is_same_serial(one: str | None, other: str | None) -> bool:
    """Return whether two serial numbers are the same, ignoring leading zeros if both are all digits.

    A device that gives its serial number as an integer drops those.
    """
    if one and other and one.isdigit() and other.isdigit():
        return one.lstrip("0") == other.lstrip("0")
    return one == other


def supply_point_key(mpxn: str) -> str:
    """Return an MPAN or MPRN without its leading zeros, which do not count in a comparison (TMAD 3.24)."""
    return mpxn.lstrip("0")


@lru_cache(256)
def name_key(distinguished_name: str) -> frozenset[str]:
    """Return a key that is equal for two spellings of an issuer name, however spaced, cased or ordered."""
    parts = re.split(r"(?<!\\)[,;+]", distinguished_name)
    return frozenset("=".join(" ".join(side.split()) for side in part.split("=", 1)).casefold() for part in parts)


class CertificateId(Value):
    """A certificate's serial number and issuer. The serial is decimal text, as JSON tools round long numbers."""

    serial: str
    issuer: str

    @property
    def key(self) -> tuple[int, frozenset[str]]:
        return int(self.serial), name_key(self.issuer)

    @property
    def is_null(self) -> bool:
        return int(self.serial) == 0 and name_key(self.issuer) in ({"cn=null"}, {"null"})

    def __str__(self) -> str:
        return f"{self.serial} of {self.issuer}"


NULL_CERTIFICATE_ID = CertificateId(serial="0", issuer="CN=NULL")


class MigrationHeader(Value):
    """The Requesting Party's ID and the MCF's counter, which tie one file set's files together (TMAD 2.1)."""

    requesting_party: Eui64
    mcf_counter: int

    def __str__(self) -> str:
        return f"{self.requesting_party}_{self.mcf_counter}"

    @classmethod
    def parse(cls, text: str) -> Self:
        requesting_party, counter = text.split("_")
        return cls(requesting_party=requesting_party, mcf_counter=int(counter))


def safe_url(text: str) -> str:
    """Return the URL, or raise ValueError unless it is empty, is HTTPS, or is HTTP on loopback."""
    url = urlsplit(text)
    if text and not (url.hostname and (url.scheme == "https" or (url.scheme == "http" and is_loopback(url.hostname)))):
        raise ValueError(f"{text!r} must begin with https://, or with http://127.0.0.1")
    return text
