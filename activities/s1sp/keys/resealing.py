"""Sealing what the S1SP stores under the newest storage keys: its own, and the DCO's for each master key."""

from datetime import datetime

from sqlalchemy import select, update

from activities.common.party import PartyActivities
from activities.s1sp.session.keyring import Keyring, sealed, unseal
from domain.parties import Party
from schemas.payloads.resealing import Page, PageDone, Resealed
from schemas.rpc import calls
from security.vault import number_of
from storage.tables.s1sp import HomeKeys, UtrnPeriodRecord

_A_PAGE = 200


class Resealer:
    """The resealing of one page of the S1SP's records.

    It takes no home over, so a session that is under way goes on. What that session then stores is the later.
    """

    def __init__(self, station: PartyActivities, page: Page, now: datetime) -> None:
        self._s1sp, self._page, self._now, self._vault = station, page, now, station.keys.vault
        self._vault.confirm_in_use(page.storage_keys.get(station.name, 0))

    def keyrings(self) -> PageDone:
        """Reseal the page's keyrings, and return where the page ends and how many needed it."""
        held = select(HomeKeys).where(HomeKeys.chf > self._page.after, HomeKeys.sealed.is_not(None))
        with self._s1sp.database.read() as session:
            rows = session.scalars(held.order_by(HomeKeys.chf).limit(_A_PAGE)).all()
        stale = sum(self._reseal(row) for row in rows)
        return PageDone(last=rows[-1].chf if len(rows) == _A_PAGE else None, stale=stale)

    def vending_keys(self) -> PageDone:
        """Reseal the page's vending keys, and return where the page ends and how many needed it."""
        held = select(UtrnPeriodRecord).where(
            UtrnPeriodRecord.device_id > self._page.after, UtrnPeriodRecord.sealed_key != b""
        )
        with self._s1sp.database.write() as session:
            rows = session.scalars(held.order_by(UtrnPeriodRecord.device_id).limit(_A_PAGE)).all()
            stale = [each for each in rows if number_of(each.sealed_key) < self._vault.newest]
            for each in stale:
                each.sealed_key = self._vault.seal(self._vault.open(each.sealed_key, each.device_id), each.device_id)
        return PageDone(last=rows[-1].device_id if len(rows) == _A_PAGE else None, stale=len(stale))

    def _reseal(self, row: HomeKeys) -> bool:
        """Reseal one keyring, and return whether it needed it."""
        ring = unseal(row, self._vault)
        assert ring
        assert row.sealed
        if not self._reseal_packages(ring) and number_of(row.sealed) >= self._vault.newest:
            return False
        entry = Resealed(was=Resealed.digest_of(row.sealed), sealed=sealed(ring, self._vault))
        self._s1sp.journal.add(entry, entry.was)  # Or a reconciling would bring the earlier sealing back.
        unchanged = update(HomeKeys).where(HomeKeys.chf == row.chf, HomeKeys.sealed == row.sealed)
        with self._s1sp.database.write(row.chf) as session:
            session.execute(unchanged.values(sealed=entry.sealed))
        return True

    def _reseal_packages(self, ring: Keyring) -> bool:
        """Have the DCO reseal a keyring's master keys, and return whether any needed it.

        Devices that shared a package still do.
        """
        wanted, devices = self._page.storage_keys.get(Party.DCO, 0), ring.devices.values()
        packages = {each for device in devices for each in (device.master_key, device.pending_master_key) if each}
        new: dict[calls.MasterKeyPackage | None, calls.MasterKeyPackage] = {}
        for each in (each for each in packages if number_of(each.sealed) < wanted):
            request = calls.ResealRequest(chf=ring.chf, package=each, storage_key=wanted)
            new[each] = self._s1sp.ask(calls.RESEAL_PACKAGE, request, self._now)
        for device in devices:
            device.master_key = new.get(device.master_key, device.master_key)
            device.pending_master_key = new.get(device.pending_master_key, device.pending_master_key)
        return bool(new)
