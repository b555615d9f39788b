"""Single values as people and spreadsheets write them. Each reader raises ValueError with the cause and the remedy."""

import re
from datetime import date

_DATES = (
    r"(?P<y>\d{4})(?P<m>\d{2})(?P<d>\d{2})",
    r"(?P<y>\d{4})[-/.](?P<m>\d{1,2})[-/.](?P<d>\d{1,2})",
    r"(?P<d>\d{1,2})[-/.](?P<m>\d{1,2})[-/.](?P<y>\d{4})",
)
_KEEP_AS_TEXT = "Format the column as Text and enter the number again"


def read_date(text: str) -> date:
    for pattern in _DATES:
        if match := re.fullmatch(pattern + r"([ T]00:00(:00)?)?", text, re.ASCII):
            try:
                return date(int(match["y"]), int(match["m"]), int(match["d"]))
            except ValueError:
                break
    raise ValueError(f"{text!r} is not a date. Write it as YYYYMMDD, YYYY-MM-DD or DD/MM/YYYY")


def read_digits(text: str, shortest: int, longest: int) -> str:
    if re.fullmatch(r"\d([.,]\d+)?E\+?\d+", text, re.IGNORECASE):
        raise ValueError(f"a spreadsheet has rounded this number to {text}. {_KEEP_AS_TEXT}")
    if not re.fullmatch(rf"[0-9]{{{shortest},{longest}}}", text):
        length = str(longest) if shortest == longest else f"up to {longest}"
        raise ValueError(f"{text!r} is not a number of {length} digits")
    if re.fullmatch(r"\d{15}0{5,}", text):
        raise ValueError(f"a spreadsheet has rounded this number: only zeros follow its 15th digit. {_KEEP_AS_TEXT}")
    return text
