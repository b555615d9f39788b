"""The published keys for which an MEF's secrets are encrypted, and their dates (TMAD 5.1(a))."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta

from cryptography.hazmat.primitives.asymmetric import rsa

from domain.errors import InputError
from domain.groups import GroupId
from schemas.user_files.reference import TransportKeyPeriod
from security.encryption import key_identifier, plain_identifier


@dataclass(frozen=True)
class TransportKeys:
    """The transport keys of one S1SP or of the DCO, with their dates.

    Periods may overlap, so that a key is replaced without a pause.
    """

    holder: str
    keys: Mapping[str, rsa.RSAPublicKey]
    """The public keys, by the names under which they are published."""
    periods: Sequence[TransportKeyPeriod]

    def current(self, group: GroupId | None, day: date) -> rsa.RSAPublicKey:
        period = self.current_period(group, day)
        if period is None:
            advice = "Add one to published/ and transport-keys.csv, and load them."
            raise InputError(f"The reference data has no {self.holder} key for {day}. {advice}")
        return self.keys[period.key]

    def current_period(self, group: GroupId | None, day: date) -> TransportKeyPeriod | None:
        """Return the period of the key that a group should use on that day, or None if there is none.

        Of those that may be used, one that names the group comes first, and then the one that began last.
        """
        periods = [each for each in self.periods if each.covers(group, day)]
        return max(periods, key=lambda each: (bool(each.groups), each.first_day), default=None)

    def last_day(self, group: GroupId, day: date) -> date | None:
        """Return the last day to which the group has some key without a gap, or None if it has none on `day`."""
        last = None
        while ends := [each.last_day for each in self.periods if each.covers(group, day)]:
            last = max(ends)
            if last == date.max:
                break
            day = last + timedelta(days=1)
        return last

    def misuse(self, identifiers: Iterable[str], group: GroupId, day: date) -> str | None:
        """Return what is wrong if the group may not use one of these keys on that day, or else None.

        To hold its private half is not enough.
        """
        used = set(map(plain_identifier, identifiers))
        allowed = {key_identifier(self.keys[each.key]) for each in self.periods if each.covers(group, day)}
        for name, key in self.keys.items():
            if key_identifier(key) in used - allowed:
                return f"it is encrypted for the key {name}, which group {group} may not use on {day}"
        if unlisted := sorted(used - allowed):
            return f"it is encrypted for the key {unlisted[0]}, which is not published with any dates"
        return None
