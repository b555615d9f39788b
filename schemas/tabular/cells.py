"""Readers of single values, as people and spreadsheets write them.

Each raises ValueError with the cause and the remedy.
"""

import re
from collections.abc import Callable, Mapping
from datetime import date
from functools import lru_cache
from typing import TypeVar

T = TypeVar("T")

_DATES = (
    r"(?P<y>\d{4})(?P<m>\d{2})(?P<d>\d{2})",
    r"(?P<y>\d{4})[-/.](?P<m>\d{1,2})[-/.](?P<d>\d{1,2})",
    r"(?P<d>\d{1,2})[-/. ](?P<m>\d{1,2}|[A-Za-z]{3,9})[-/. ](?P<y>\d{4})",
    r"(?P<d>\d{1,2})[-/ ](?P<m>[A-Za-z]{3,9})[-/ ](?P<y>\d{2})",
    r"(?P<d>\d{1,2})/(?P<m>\d{1,2})/(?P<y>\d{2})",
)
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_KEEP_AS_TEXT = "Format the column as Text, and enter the number again from its source"
_MIDNIGHT = r"([ T](00?:00(:00(\.0+)?)?|12:00(:00)? ?AM) ?(Z|UTC|[+-]\d\d(:?\d\d)?)?)?"
_FULL_MPAN = re.compile(r"S?(?:0[0-8]\d{3}[0-9A-Z]{3})?(\d{13})", re.ASCII)
"""An MPAN's core, after an optional top line: profile class, time switch code and line loss factor class."""
_ISSUER_PART = r"[A-Za-z0-9.]+ ?=[^=]+"


def whole_number(text: str) -> str:
    """Return the digits of a whole number that has been through floating point and lost none, such as `12.0`.

    Other text is returned unchanged.
    """
    if re.fullmatch(r"\d{1,3}\.000", text):
        return text  # It may be thousands.
    if match := re.fullmatch(r"(\d+)(\.0+|,00?)", text):
        return match[1]
    match = re.fullmatch(r"(\d)[.,](\d{1,14})E\+?(\d\d?)", text, re.IGNORECASE)
    return match[1] + match[2] if match and len(match[2]) == int(match[3]) else text


@lru_cache(maxsize=1024)
def read_date(text: str) -> date:
    """Read a date in any of the usual forms. Unless the year comes first, the day does."""
    text = whole_number(text)
    for pattern in _DATES:
        if match := re.fullmatch(pattern + _MIDNIGHT, text, re.ASCII):
            named = (place for place, name in enumerate(_MONTHS, start=1) if name.startswith(match["m"].lower()))
            try:
                year = int(match["y"]) + 2000 * (len(match["y"]) == 2)
                if not 1900 <= year < 2200:
                    break
                return date(year, next(named, None) or int(match["m"]), int(match["d"]))
            except ValueError:
                break
    if re.fullmatch(r"[3-6]\d{4}", text):
        raise ValueError(f"{text!r} is a spreadsheet's number for a date. Format the column as a date")
    raise ValueError(f"{text!r} is not a date. Write it as YYYYMMDD, YYYY-MM-DD or DD/MM/YYYY")


def read_digits(text: str, shortest: int, longest: int) -> str:
    """Return the digits of a number whose length is in this range. Refuse one that a spreadsheet has rounded."""
    if not (text.isascii() and text.isdigit()):
        text = whole_number(text)
        if re.fullmatch(r"\d([.,]\d+)?E\+?\d+", text, re.IGNORECASE):
            raise ValueError(f"a spreadsheet has rounded this number to {text}. {_KEEP_AS_TEXT}")
        if re.fullmatch(_ISSUER_PART, text):
            raise ValueError("a comma in the issuer name before it has shifted the columns. Put that name in quotes")
    digits = re.sub(r"\s|\.0$", "", text.replace(",", "") if re.fullmatch(r"\d{1,3}(,\d{3})+", text) else text)
    if not (digits.isascii() and digits.isdigit() and shortest <= len(digits) <= longest):
        length = str(longest) if shortest == longest else f"up to {longest}"
        raise ValueError(f"{text!r} is not a number of {length} digits. Enter it again from its source")
    if len(digits) >= 19 and not digits[15:].strip("0"):
        raise ValueError(f"a spreadsheet has rounded this number: only zeros follow its 15th digit. {_KEEP_AS_TEXT}")
    if len(digits) >= 25 and float(digits) == int(digits):
        raise ValueError(
            "a program has rounded this number to floating point. Export it again from its source, as text"
        )
    return digits


def read_mpan(text: str) -> str:
    """Return the 13 digits of an MPAN's core, which may follow the S and the top line, as on a bill."""
    compact = re.sub(r"[\s/-]", "", text.upper())
    full = _FULL_MPAN.fullmatch(compact)
    if full is None:
        return read_digits(text, 13, 13)
    if compact.isdigit():
        read_digits(compact, 13, 21)  # All 21 digits are more than a spreadsheet keeps.
    return full[1]


def read_mpxn(text: str) -> str:
    """Read a supply point that may be an MPAN or an MPRN."""
    is_longer_than_a_core = sum(map(str.isalnum, whole_number(text))) > 13
    return read_mpan(text) if is_longer_than_a_core else read_digits(text, 1, 13)


def read_mprn(text: str) -> str:
    return read_digits(text, 1, 10)


def read_serial(text: str) -> str:
    """Read a certificate's serial number, and return it in decimal with no leading zeros."""
    return str(int(read_digits(text, 1, 44)))


def read_issuer(text: str) -> str:
    """Return an issuer name in upper case and with no stray spaces. Neither changes the certificate that it names."""
    parts = [" ".join(part.split()) for part in re.split(r"(?<!\\)[,;]", text.upper())]
    if parts == ["NULL"]:
        return "CN=NULL"
    is_plain = text.replace("\N{NO-BREAK SPACE}", " ").isprintable() and "".join(parts).isascii()
    if not is_plain or not all(re.fullmatch(_ISSUER_PART, part) for part in parts):
        raise ValueError(f'{text!r} is not an issuer name. Write it like "CN=Z1,OU=07"')
    return ",".join(re.sub(" ?= ?", "=", part) for part in parts)


def one_of(choices: Mapping[str, T], shown: str = "") -> Callable[[str], T]:
    """Return a reader that looks its text up in `choices`, in upper case. `shown` words the choices in its error."""

    def read(text: str) -> T:
        word = whole_number(text).upper()
        if word not in choices:
            raise ValueError(f"{text!r} is not allowed here. Write {shown or 'one of ' + ', '.join(choices)}")
        return choices[word]

    return read


_YES_OR_NO = dict.fromkeys(("YES", "Y", "TRUE", "T", "1"), True) | dict.fromkeys(("NO", "N", "FALSE", "F", "0"), False)
read_yes_or_no = one_of(_YES_OR_NO, "YES or NO")
read_priority = one_of(_YES_OR_NO, "Y, or leave it empty")
