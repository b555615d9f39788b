"""The published keys for which an MEF's secrets are encrypted, and their dates (TMAD 5.1(a))."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date

from cryptography.hazmat.primitives.asymmetric import rsa

from domain.errors import InputError
from domain.groups import GroupId
from schemas.reference import TransportKeyPeriod
from security.encryption import key_identifier, plain_identifier


@dataclass(frozen=True)
class TransportKeys:
    """Those of the S1SP, or those of the DCO. Periods may overlap, so that a key is replaced without a pause."""

    holder: str
    keys: Mapping[str, rsa.RSAPublicKey]
    """By name."""
    periods: Sequence[TransportKeyPeriod]

    def current(self, group: GroupId | None, day: date) -> rsa.RSAPublicKey:
        """Of those that may be used, the one whose period began last."""
        periods = [each for each in self.periods if each.covers(group, day)]
        if not periods:
            advice = "Add one to published/ and transport-keys.csv, and load them."
            raise InputError(f"The reference data has no {self.holder} key for {day}. {advice}")
        return self.keys[max(periods, key=lambda each: (bool(each.groups), each.first_day)).key]

    def misuse(self, identifiers: Iterable[str], group: GroupId, day: date) -> str | None:
        """What is wrong, if one of these keys is published and may not be used."""
        used = set(map(plain_identifier, identifiers))
        allowed = {key_identifier(self.keys[each.key]) for each in self.periods if each.covers(group, day)}
        for name, key in self.keys.items():
            if key_identifier(key) in used - allowed:
                return f"it is encrypted for the key {name}, which group {group} may not use on {day}"
        return None
