"""Which homes of a file set the DCO will act for (TMAD 5.19; Tables 12.7, 13.9, 14.8, 15.7 and 16.7)."""

from collections.abc import Iterator, Set

from domain.devices import DeviceType
from domain.groups import Family, Group
from schemas.migration_files.credentials import EncryptedEntry
from schemas.migration_files.installation import Smets1Installation


def first_failed_step(
    entry: EncryptedEntry, site: Smets1Installation | None, validated: Set[str], group: Group
) -> str | None:
    """Return the first step that a home fails, or None if it is a DCO Viable Installation."""
    if site is None:
        return "5.19(a)"
    if entry.chf not in validated:
        return "5.19(b)"
    if group.family is Family.SUA:
        return next(_table_16_7(entry, site), None)
    needed = (site.esme,) if group.family is Family.TLS else (site.chf, site.gpf, site.esme)
    covered = {device for master in entry.master_keys if master.encrypted_key for device in master.device_ids}
    return None if all(device.id in covered for device in needed) else group.master_key_step


def _table_16_7(entry: EncryptedEntry, site: Smets1Installation) -> Iterator[str]:
    """Yield each step of Table 16.7 that a DA home fails."""
    types = [details.device_type for details in entry.sua_keys]
    others = [each for each in types if each != DeviceType.ESME]
    if entry.master_keys:
        yield "16.7.1"
    if types.count(DeviceType.ESME) != 1:
        yield "16.7.2"
    if site.gsme and others != [DeviceType.GSME]:
        yield "16.7.3"
    if not site.gsme and others:
        yield "16.7.4"
    if not all(value for details in entry.sua_keys for _, value in details):
        yield "16.7.5"
