"""What is asked of SMETS2+ devices after they are commissioned (Inventory Procedures 5)."""

import re
from collections.abc import Mapping
from enum import StrEnum

from domain.devices import DeviceType


def is_second_generation(smets_version: str | None) -> bool:
    return bool(re.match(r"SMETS ?V?[2-9]", smets_version or ""))


class Obligation(StrEnum):
    """Something that must be done to a SMETS2+ device after it is commissioned."""

    NETWORK_CREDENTIALS = "network operator's credentials"  # 5.2(a)
    SIGNING_KEY = "new signing key"  # 5.1(a), 5.2(b)
    AGREEMENT_KEY = "new key agreement key"
    CERTIFICATE_REPLACED = "an Organisation Certificate replaced"  # 5.1(b), 5.2(c)
    RECOVERY_CELL = "recovery cell confirmed"  # 5.3

    def is_the_dccs(self, device_type: DeviceType) -> bool:
        """Return whether the DCC must meet this obligation. The rest are the Responsible Supplier's."""
        return device_type is DeviceType.CHF or self is Obligation.RECOVERY_CELL


_NETWORK, _SIGNING, _AGREEMENT, _CERTIFICATE, _RECOVERY = Obligation
OBLIGATIONS: Mapping[DeviceType, tuple[Obligation, ...]] = {
    DeviceType.CHF: (_SIGNING, _AGREEMENT, _CERTIFICATE, _RECOVERY),
    DeviceType.GPF: (_NETWORK, _SIGNING, _AGREEMENT, _RECOVERY),
    DeviceType.ESME: (_NETWORK, _SIGNING, _AGREEMENT, _CERTIFICATE, _RECOVERY),
    DeviceType.GSME: (_SIGNING, _AGREEMENT, _CERTIFICATE, _RECOVERY),
}
"""The obligations on each type of device. A gas meter has no cell for its network operator."""
