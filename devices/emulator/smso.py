"""The emulated SMSOs, and the mobile operator that moves SIMs for them."""

import ssl
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime

from cryptography.hazmat.primitives.asymmetric import rsa

from devices.emulator import handover
from devices.emulator.estate import Estate, supply_point
from devices.emulator.records import record_of
from devices.emulator.state import EmulatedHome
from devices.protocols.utrn import make_utrn
from devices.smso import SmsoService
from domain.devices import DeviceType, Network
from domain.groups import GROUPS
from domain.policy import Policy
from schemas.rpc import calls
from security.channel import Caller, Refused
from security.encryption import encrypt_device_key
from storage.reference import DCO_TRANSPORT, Reference, tls_name, transport_name


class Smso(SmsoService):
    """An `SmsoService` that answers from the emulated homes."""

    def __init__(
        self,
        estate: Estate,
        reference: Reference,
        caller: Caller,
        on_cutover: Callable[[EmulatedHome, datetime], None] = lambda home, now: None,
        policy: Policy | None = None,
        strangers: Collection[str] = (),
    ) -> None:
        """Serve the homes in `estate`.

        `policy` gives each group's S1SP. `strangers` are SMSOs at other addresses, whose homes this one does not know.
        """
        self._s1sp_for, self._strangers = (policy or Policy()).s1sp_for, strangers
        self._estate, self._reference, self._caller, self._on_cutover = estate, reference, caller, on_cutover

    def find_homes(self, asked: calls.SupplyPoints, now: datetime) -> calls.SmsoHomes:
        homes = {home.chf: home for home in self._homes(map(supply_point, asked.mpxns))}
        ours = (home for home in homes.values() if home.account.smso == asked.smso)
        return calls.SmsoHomes.model_validate({"homes": [record_of(home, now) for home in ours]})

    def describe_homes(self, asked: calls.DeviceIds, now: datetime) -> calls.SmsoHomes:
        return calls.SmsoHomes.model_validate({"homes": [record_of(home, now) for home in self._homes(asked.ids)]})

    def dormant_homes(self, asked: calls.SmsoName, now: datetime) -> calls.KnownIds:
        if asked.smso in self._strangers:
            return calls.KnownIds(ids=())
        accounts = ((home.chf, home.account) for home in self._estate if home.account.smso == asked.smso)
        return calls.KnownIds(
            ids=tuple(chf for chf, each in accounts if not (each.electricity_supplier or each.gas_supplier))
        )

    def read_han(self, hub: calls.Hub, now: datetime) -> calls.KnownIds:
        """Return the devices that the hub itself lists, and not those in the SMSO's record."""
        with self._change(hub.chf) as home:
            if home.network is not Network.SMSO:
                raise Refused("the hub is on the DCC's network")
            listed = (each.id for kind, each in home.devices.items() if kind is not home.faults.not_whitelisted)
            return calls.KnownIds(ids=tuple(listed))

    def upgrade(self, asked: calls.Upgrade, now: datetime) -> calls.Nothing:
        """Give the devices the firmware and the settings that a migration needs (TMAD 4.26).

        The settings are all the ESME's.
        """
        kinds = asked.only or tuple(DeviceType)
        for chf in asked.ids:
            with self._change(chf) as home:
                for kind in home.account.upgrades.keys() & kinds:
                    firmware = home.account.upgrades.pop(kind)
                    home.devices[kind].model = home.devices[kind].model.model_copy(update={"firmware": firmware})
                if DeviceType.ESME in kinds:
                    home.account.unmet = []
        return calls.Nothing()

    def cut_over(self, hub: calls.Hub, now: datetime) -> calls.CutoverResult:
        """Replace the hub's certificate if it has one, and move its SIM or switch its account."""
        with self._change(hub.chf) as home:
            if home.network is Network.SMSO:
                home.log.cutover_attempts += 1
                if home.log.cutover_attempts <= home.faults.cutover_failures:
                    return calls.CutoverResult(failed="connection")
                if home.account.rejects_new_configuration:
                    return calls.CutoverResult(failed="hub configuration")
                if home.tls:
                    dcc_certificate = self._reference.lists().published(tls_name(self._s1sp_for(home.group)))
                    home.tls.operator_certificate = ssl.PEM_cert_to_DER_cert(dcc_certificate.decode())
                home.network, home.log.last_contact = Network.DCC, now
                self._on_cutover(home, now)
        return calls.CutoverResult()

    def group_entries(self, asked: calls.DeviceIds, now: datetime) -> calls.GroupEntries:
        entries = []
        for home in self._homes(asked.ids):
            entry = handover.group_entry(home).model_dump()
            entry["hub"] = {name: home.account.misrecorded.get(name, value) for name, value in entry["hub"].items()}
            entries.append(entry)
        return calls.GroupEntries.model_validate({"entries": entries})

    def encrypted_entries(self, asked: calls.DeviceIds, now: datetime) -> calls.EncryptedEntries:
        entries = []
        for home in self._homes(asked.ids):
            s1sp = self._s1sp_key(home, now)
            dco = self._transport_key(DCO_TRANSPORT, home, now)
            entries.append(handover.encrypted_entry(home, s1sp, dco))
        return calls.EncryptedEntries(entries=tuple(entries))

    def lock_out(self, hub: calls.Hub, now: datetime) -> calls.Nothing:
        with self._change(hub.chf) as home:
            home.account.locked_out = True
        return calls.Nothing()

    def hub_access(self, hub: calls.Hub, now: datetime) -> calls.HubAccess:
        with self._change(hub.chf) as home:
            return calls.HubAccess(
                address=home.ip_address,
                port=home.port,
                models={kind: device.model for kind, device in home.devices.items()},
                network=home.network,
                devices={kind: device.id for kind, device in home.devices.items()},
                hub_certificate=home.tls.certificate if home.tls else None,
                smso_certificate=home.tls.smso_certificate if home.tls else None,
            )

    def hand_back(self, hub: calls.Hub, now: datetime) -> calls.Nothing:
        with self._change(hub.chf) as home:
            if home.network is Network.DCC and (home.faults.rollback_fails or home.account.locked_out):
                raise Refused("the hub's connection could not be given back to the SMSO")
            home.network = Network.SMSO
        return calls.Nothing()

    def vend(self, top_up: calls.TopUpQuestion, now: datetime) -> calls.Utrn:
        """Make a UTRN for the meter, or get one from the S1SP if vending has been handed over.

        Once the S1SP has commissioned the meter, only the S1SP's answer is passed on (TMAD 3.14C).
        """
        with self._change(top_up.device_id) as home:
            kind, account = _meter(home, top_up.device_id), home.account
            if kind not in account.vending_handed_over:
                if home.network is Network.DCC and not GROUPS[home.group].has_utrn_period:
                    raise Refused("the meter is with the DCC")
                counter = account.utrn_counters[kind] = account.utrn_counters.get(kind, 0) + 1
                key, meter_id = account.secrets[kind].prepayment or b"", home.devices[kind].utrn_meter_id
                return calls.Utrn(digits=make_utrn(key, meter_id, top_up.pence, counter))
        return self._caller.call(calls.VEND_FOR_SMSO.at(self._s1sp_for(home.group)), top_up, now)

    def hand_over_vending(self, meter: calls.MeterId, now: datetime) -> calls.VendingKeys:
        with self._change(meter.device_id) as home:
            kind, account = _meter(home, meter.device_id), home.account
            if home.network is not Network.DCC:
                raise Refused("the account has not been switched")
            if kind not in account.vending_handed_over:
                account.vending_handed_over.append(kind)
            key = account.secrets[kind].prepayment or b""
            return calls.VendingKeys(
                meter_id=home.devices[kind].utrn_meter_id,
                encrypted_key=encrypt_device_key(key, self._s1sp_key(home, now)),
                last_counter=account.utrn_counters.get(kind, 0),
            )

    def _s1sp_key(self, home: EmulatedHome, now: datetime) -> rsa.RSAPublicKey:
        return self._transport_key(transport_name(self._s1sp_for(home.group)), home, now)

    def _transport_key(self, holder: str, home: EmulatedHome, now: datetime) -> rsa.RSAPublicKey:
        return self._reference.lists().transport_keys(holder).current(home.group, now.date())

    def _homes(self, aliases: Iterable[str]) -> Iterator[EmulatedHome]:
        homes = (site.home for site in map(self._estate.find, aliases) if site)
        return (home for home in homes if home.account.smso not in self._strangers and not home.is_removed)

    @contextmanager
    def _change(self, device_id: str) -> Iterator[EmulatedHome]:
        site = self._estate.find(device_id)
        if site is None or site.home.account.smso in self._strangers:
            raise Refused(f"the SMSO does not know device {device_id}")
        with site.lock:
            try:
                yield site.home
            finally:
                site.save()


def _meter(home: EmulatedHome, device_id: str) -> DeviceType:
    kind = home.type_of(device_id)
    if kind not in (DeviceType.ESME, DeviceType.GSME):
        raise Refused(f"device {device_id} is not a meter")
    return kind
