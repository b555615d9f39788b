"""Single values as people and spreadsheets write them. Each reader raises ValueError with the cause and the remedy."""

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
_ISSUER_PART = r"[A-Za-z0-9.]+ ?=[^=]+"


@lru_cache(maxsize=1024)
def read_date(text: str) -> date:
    for pattern in _DATES:
        if match := re.fullmatch(pattern + r"([ T]00?:00(:00(\.0+)?)?Z?)?", text, re.ASCII):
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
    if not (text.isascii() and text.isdigit()):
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
    return read_digits(text, 13, 13)


def read_mprn(text: str) -> str:
    return read_digits(text, 1, 10)


def read_serial(text: str) -> str:
    return str(int(read_digits(text, 1, 44)))


def read_issuer(text: str) -> str:
    """In upper case and with no stray spaces, neither of which changes the certificate that it names."""
    parts = [" ".join(part.split()) for part in re.split(r"(?<!\\)[,;]", text.upper())]
    if parts == ["NULL"]:
        return "CN=NULL"
    is_plain = text.replace("\N{NO-BREAK SPACE}", " ").isprintable() and "".join(parts).isascii()
    if not is_plain or not all(re.fullmatch(_ISSUER_PART, part) for part in parts):
        raise ValueError(f'{text!r} is not an issuer name. Write it like "CN=Z1,OU=07"')
    return ",".join(re.sub(" ?= ?", "=", part) for part in parts)


def one_of(choices: Mapping[str, T], shown: str = "") -> Callable[[str], T]:
    def read(text: str) -> T:
        if text.upper() not in choices:
            raise ValueError(f"{text!r} is not allowed here. Write {shown or 'one of ' + ', '.join(choices)}")
        return choices[text.upper()]

    return read


_YES_OR_NO = {"YES": True, "Y": True, "TRUE": True, "NO": False, "N": False, "FALSE": False}
read_yes_or_no = one_of(_YES_OR_NO, "YES or NO")
read_priority = one_of(_YES_OR_NO, "Y, or leave it empty")
