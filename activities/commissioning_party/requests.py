"""The Commissioning Requests for one home (TMAD Table 6.3), filled in as Table 8.7.4 says."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from domain.devices import DeviceType
from schemas.duis import requests as duis
from schemas.migration_files.installation import Device, Smets1Installation
from storage.reference import Lists

_NO_INSTALL_CODE = "00" * 16
_IHD_SMETS_VERSION = "SMETS V1.2"  # An IHD is on no Central Products List, and the DSP needs to know it for SMETS1.


class CommissioningStep(NamedTuple):
    """One step of Table 6.3: its number, the ID that its request is addressed to, and the request's body."""

    number: str
    target: str
    body: duis.Body


@dataclass(frozen=True)
class Table63:
    """The steps that apply to one home. Iterate over it to get them in the order in which they are sent."""

    site: Smets1Installation
    dsp: str
    lists: Lists
    now: datetime

    def __iter__(self) -> Iterator[CommissioningStep]:
        esme, gsme, gpf, ppmid = self.site.esme, self.site.gsme, self.site.gpf, self.site.ppmid
        for place, device in enumerate((esme, gsme, ppmid, self.site.ihd, self.site.cad)):
            if device:
                yield CommissioningStep(f"6.3.{2 * place + 1}", self.dsp, self._prenotification(device))
                yield CommissioningStep(f"6.3.{2 * place + 2}", self.site.chf.id, self._whitelisting(device))
        yield from self._handover("6.3.11", esme, "Supplier")
        yield from self._handover("6.3.12", gsme, "Supplier")
        yield CommissioningStep("6.3.13", esme.id, duis.CommissionDevice(current_time=self.now, tolerance=0))
        if gsme:
            yield CommissioningStep("6.3.14", gsme.id, duis.CommissionDevice(current_time=self.now, tolerance=0))
        if ppmid:
            yield CommissioningStep("6.3.15", ppmid.id, duis.JoinNonCritical(device_id=esme.id))
            yield CommissioningStep("6.3.16", esme.id, duis.JoinCritical(device_id=ppmid.id))
        if gsme:
            yield CommissioningStep("6.3.17", gsme.id, duis.JoinNonCritical(device_id=gpf.id))
            yield from self._handover("6.3.18", gpf, "Supplier")
        yield from self._handover("6.3.19", esme, "NetworkOperator")
        yield from self._handover("6.3.20", gpf, "NetworkOperator")

    def _prenotification(self, device: Device) -> duis.DevicePrenotification:
        kind = device.detail.device_type
        return duis.DevicePrenotification(
            device_id=device.id,
            manufacturer=device.detail.manufacturer,
            model=device.detail.model,
            device_type=kind,
            smets_version=_IHD_SMETS_VERSION if kind is DeviceType.IHD else self.lists.certified.get(device.model),
            firmware=device.detail.firmware,
            esme_variant="A" if kind is DeviceType.ESME else None,
        )

    @staticmethod
    def _whitelisting(device: Device) -> duis.UpdateHanDeviceLog:
        addition = duis.Whitelisting(join_time_period=1, install_code=_NO_INSTALL_CODE, import_mpxn=device.mpxn)
        return duis.UpdateHanDeviceLog(device_id=device.id, request_type="Add", add=addition)

    def _handover(self, number: str, device: Device | None, role: str) -> Iterator[CommissioningStep]:
        """Yield the step that hands a device over to this role, if the MCF gives that role's certificates."""
        pair = device and (device.supplier_certificates if role == "Supplier" else device.network_certificates)
        if not device or not pair or pair[1].is_null:
            return
        repository = self.lists.repository
        critical, non_critical = map(repository.get, pair)
        authorities = (issuer.base64 for each in (critical, non_critical) for issuer in repository.chain(each)[1:-1])
        vends = role == "Supplier" and device.detail.device_type in (DeviceType.ESME, DeviceType.GSME)
        body = duis.Handover(
            role=role,
            floor=0,
            top_up_floor=0 if vends else None,
            replacements=duis.ReplacementCertificates(
                digital_signing=critical.base64, key_agreement=non_critical.base64
            ),
            path=tuple(dict.fromkeys(authorities)) or (repository.chain(critical)[-1].base64,),
            apply_time_checks=True,
        )
        yield CommissioningStep(number, device.id, body)
