"""The check of a party's transport keys: which is current, when they end, and whether it holds each (TMAD 5.1(a))."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from datetime import date

from domain.groups import GroupId
from operations.doctor.findings import NOTICE, DoctorCheck, Finding
from security.encryption import key_identifier
from storage.transport_keys import TransportKeys

_HOLD = "Put it in the party's keys folder, as transport.pem or transport-<anything>.pem, and restart its workers."
_PUBLISH = "Add the next key to published/ and transport-keys.csv, and load them with `smets1 reference load DIR`."


def check_transport_keys(
    check: DoctorCheck,
    published: TransportKeys,
    held: Collection[str],
    groups: Sequence[GroupId],
    today: date,
    *,
    needs_old_keys: bool,
) -> Finding:
    """Check that the party holds each published key and that every group has one, and return the worst finding.

    `held` are the Key Identifiers of the party's private keys.
    """
    troubles = [*_not_held(check, published, held, today, needs_old_keys), *_gaps(check, published, groups, today)]
    faults = [each for each in troubles if each.status == "fault"]
    return (faults or troubles or [check.ok(_in_use(published, groups, today))])[0]


def _not_held(
    check: DoctorCheck, published: TransportKeys, held: Collection[str], today: date, needs_old_keys: bool
) -> Iterator[Finding]:
    for period in published.periods:
        if key_identifier(published.keys[period.key]) in held:
            continue
        lacking = f"The private half of published/{period.key}.pem is not here"
        if period.covers(None, today):
            yield check.fault(f"{lacking}, and files may be encrypted for it now.", _HOLD)
        elif today < period.first_day:
            yield check.warning(f"{lacking}, and files may be encrypted for it from {period.first_day}.", _HOLD)
        elif needs_old_keys:
            yield check.warning(f"{lacking}, and master keys that came by {period.last_day} may need it.", _HOLD)


def _gaps(check: DoctorCheck, published: TransportKeys, groups: Sequence[GroupId], today: date) -> Iterator[Finding]:
    ends = {group: published.last_day(group, today) for group in groups}
    if without := [group for group, end in ends.items() if end is None]:
        yield check.fault(f"No key may be used today for {', '.join(without)}.", _PUBLISH)
    first = min(filter(None, ends.values()), default=date.max)
    if first < today + NOTICE:
        soonest = ", ".join(group for group, end in ends.items() if end == first)
        yield check.warning(f"No key may be used after {first} for {soonest}.", _PUBLISH)


def _in_use(published: TransportKeys, groups: Sequence[GroupId], today: date) -> str:
    users = defaultdict(list)
    for group in groups:
        if period := published.current_period(group, today):
            until = "with no end" if period.last_day == date.max else f"until {period.last_day}"
            users[period.key, until].append(group)
    current = (f"{key} is current for {', '.join(its)}, {until}." for (key, until), its in users.items())
    return " ".join(current) or "It is there, and no group uses it."
