"""Making an emulated home from a scenario's case. The seed fixes its identifiers, and never its keys."""

import ipaddress
import random
from dataclasses import dataclass
from datetime import date, datetime

from devices.emulator.meter_state import Opening
from devices.emulator.state import Account, EmulatedDevice, EmulatedHome, Habit, HubTls, Secrets
from devices.protocols.ciphering import Keys
from domain.devices import APPENDIX_A_ASSOCIATIONS, Association, DeviceType
from domain.groups import GROUPS, Family, Group
from domain.identifiers import eui64_from_bytes, mpan_check_digit
from domain.working_days import start_of
from sandbox.scenario import Case, RunFaults
from sandbox.world import catalogue
from sandbox.world.pki import identity_pem, new_private_key, tls_identity
from security.encryption import new_key

_METERS = (DeviceType.ESME, DeviceType.GSME)
_LEAST_READING = 5_000_000
"""The lowest reading that a meter starts with: more than any home uses in the 13 months that it remembers."""


def _secrets(group: Group, kind: DeviceType) -> Secrets:
    associations: tuple[Association, ...] = ()
    if group.family is Family.DLMS and kind in (DeviceType.CHF, DeviceType.GPF, DeviceType.ESME):
        associations = APPENDIX_A_ASSOCIATIONS
    elif group.family is Family.TLS and kind is DeviceType.ESME:
        associations = (Association.G,)
    is_meter = kind in _METERS
    return Secrets(
        associations={each: Keys(authentication=new_key(), encryption=new_key()) for each in associations},
        master=new_key() if associations else None,
        prepayment=new_key() if is_meter else None,
        prepayment_wrapper=new_key() if is_meter and "prepayment_wrapper_key" in group.prepayment_needs else None,
        sua=new_key() if is_meter and group.family is Family.SUA else None,
    )


@dataclass(frozen=True)
class Builder:
    """A maker of the emulated homes of one world."""

    seed: int
    faults: RunFaults
    smso_certificate: bytes
    now: datetime
    day: date | None = None
    """The day of the migration, if it is known."""

    def home(self, case: Case, number: int) -> EmulatedHome:
        """Make the home of this number, with the devices, the account and the faults that its case describes."""
        chance = random.Random(f"{self.seed} {number}")
        estate = random.Random(self.seed).randrange(2**24)
        devices = {kind: self._device(case, kind, estate, number, chance) for kind in case.device_types}
        core = f"10{estate % 1000:03d}{number:07d}"
        has_gas = DeviceType.GSME in devices
        gas_supplier = {"active": catalogue.SUPPLIER, "split": catalogue.GAS_SUPPLIER}.get(case.status)
        account = Account(
            smso=catalogue.SMSO_OF[case.group],
            mpan=core + mpan_check_digit(core),
            mprn=f"{100 + estate % 900}{number:07d}" if has_gas else None,
            electricity_supplier=None if case.status == "dormant" else catalogue.SUPPLIER.signifier,
            gas_supplier=gas_supplier.signifier if has_gas and gas_supplier else None,
            secrets={kind: each.secrets.model_copy(deep=True) for kind, each in devices.items() if each.secrets.all},
        )
        return EmulatedHome(
            name=case.name,
            group=case.group,
            devices=devices,
            imsi=f"00101{number:010d}",
            ip_address=str(ipaddress.IPv4Address("10.0.0.0") + number),
            tls=self._tls(devices[DeviceType.CHF].id) if GROUPS[case.group].family is Family.TLS else None,
            account=account,
            faults=case.faults,
            s1sp_outage=self.faults.s1sp_unavailable_for,
        )

    def _device(self, case: Case, kind: DeviceType, estate: int, number: int, chance: random.Random) -> EmulatedDevice:
        secrets = _secrets(GROUPS[case.group], kind)
        place = list(DeviceType).index(kind) + 1
        device = EmulatedDevice(
            id=eui64_from_bytes(b"\x06" + estate.to_bytes(3) + number.to_bytes(3) + bytes([place])),
            model=catalogue.model(case.group, kind, certified=case.faults.uncertified_model is not kind),
            serial=f"{0 if Habit.NUMERIC_SERIAL in case.faults.habits else kind[0]}{chance.randrange(10**9):09d}",
            secrets=secrets,
            client_counters={each: chance.randrange(50_000) for each in secrets.associations},
            prepayment=kind in _METERS and case.payment == "prepayment",
            energy=_LEAST_READING + chance.randrange(10**7) if kind in _METERS else 0,
            permanent_key=new_private_key().private_numbers().private_value.to_bytes(32) if secrets.sua else b"",
        )
        if kind in _METERS:
            made, due = (int(each.timestamp()) for each in (self.now, start_of(self.day or self.now.date())))
            device.opening = Opening(at=made, energy=device.energy, prepayment=device.prepayment, paid_until=due)
        return device

    def _tls(self, chf: str) -> HubTls:
        hub, smso = tls_identity(chf, self.now), self.smso_certificate
        return HubTls(
            identity=identity_pem(hub),
            certificate=hub.certificate.der,
            operator_certificate=smso,
            smso_certificate=smso,
        )
