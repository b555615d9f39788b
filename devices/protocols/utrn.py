"""Our own UTRN: five digits of pence, five of a counter, and ten that authenticate them for one meter."""

import hmac

_COUNTERS = 100_000


def make_utrn(key: bytes, meter_id: str, pence: int, counter: int) -> str:
    body = f"{pence:05d}{counter % _COUNTERS:05d}"
    code = int.from_bytes(hmac.digest(key, f"{meter_id}:{body}".encode(), "sha256")) % 10**10
    return f"{body}{code:010d}"


def value_of(utrn: str, key: bytes, meter_id: str) -> int | None:
    """Return a UTRN's value in pence, or None if it was not made for this meter."""
    if len(utrn) != 20 or not utrn.isascii() or not utrn.isdigit():
        return None
    pence = int(utrn[:5])
    return pence if hmac.compare_digest(utrn, make_utrn(key, meter_id, pence, int(utrn[5:10]))) else None
