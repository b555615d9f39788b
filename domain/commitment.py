"""Our own version of the Migration Scaling Methodology (TMAD 4.11), which is not public."""

from collections.abc import Mapping


def scale(demand: Mapping[str, int], capacity: int, flat: int) -> dict[str, int]:
    """Share the capacity among suppliers, and return each one's share.

    Each gets its demand up to the flat allocation, and what is left is shared pro rata.
    """
    first = _share({supplier: min(wanted, flat) for supplier, wanted in demand.items()}, capacity)
    rest = _share(
        {supplier: wanted - first[supplier] for supplier, wanted in demand.items()}, capacity - sum(first.values())
    )
    return {supplier: first[supplier] + rest[supplier] for supplier in demand}


def _share(wanted: Mapping[str, int], available: int) -> dict[str, int]:
    """Share what is available pro rata, rounding by largest remainder so that no place is left over."""
    total = sum(wanted.values())
    if total <= available:
        return dict(wanted)
    shares = {supplier: count * available // total for supplier, count in wanted.items()}
    by_remainder = sorted(wanted, key=lambda supplier: (-(wanted[supplier] * available % total), supplier))
    for supplier in by_remainder[: available - sum(shares.values())]:
        shares[supplier] += 1
    return shares
