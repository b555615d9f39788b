"""The request that a supplier writes for each step of a replacement."""

from base64 import b64encode
from dataclasses import dataclass
from datetime import datetime

from activities.duis.requests import hub_status, smets2
from activities.duis.requests.supply_point import Mpans, SetImportMpxn
from devices.emulator.smets2.state import Premises
from domain.devices import DeviceType
from domain.inventory import METERS
from domain.replacement import Action, ReplacementStep
from sandbox.smets2.installer import certificates_of, registered
from sandbox.smets2.smki import DeviceSmki
from sandbox.world.world import World
from schemas.duis import requests as duis
from schemas.payloads.smets2 import Fitted
from schemas.user_files.reference import PartyId

_GAS = (DeviceType.GSME, DeviceType.GPF)
_JOIN_WITHIN, _CLOCK_WITHIN = 600, 3600


@dataclass(frozen=True)
class Writer:
    """The author of the DUIS request for one step of one home's replacement."""

    world: World
    premises: Premises
    fitted: Fitted
    step: ReplacementStep
    now: datetime

    @property
    def sender(self) -> PartyId:
        """Return the supplier that sends the request.

        Each fuel's supplier sees to its own devices, and the electricity supplier to those that they share.
        """
        return registered(self.world, self._mpxn, self.now)[0]

    def target_of(self, body: duis.Body) -> str:
        if not body.targets:
            return self.world.reference.lists().dsp_id
        return self.fitted.devices[DeviceType.CHF if self.step.action is Action.WHITELIST else self.step.device]

    def body(self, signing_request: bytes) -> duis.Body:
        """Return the body of the step's request. `signing_request` is the last that a device has given."""
        kind, action = self.step.device, self.step.action
        match action:
            case Action.DECOMMISSION:
                return duis.DecommissionDevice(device_id=self.fitted.removed[kind].id)
            case Action.REPORT_INSTALLED:
                return self._installed()
            case Action.REPORT_RETURNED:
                hub = self.fitted.removed[kind].id
                return hub_status.NoFaultReturn(hub_id=hub, return_type="No Fault Return (general)")
            case Action.PRENOTIFY:
                device = self.premises.devices[kind]
                return duis.DevicePrenotification(device_id=device.id, **dict(device.model))
            case Action.WHITELIST:
                return self._whitelisting()
            case Action.COMMISSION:
                return duis.CommissionDevice(current_time=self.now.replace(microsecond=0), tolerance=_CLOCK_WITHIN)
            case Action.SHOW_MPXN if kind is DeviceType.GSME:
                return SetImportMpxn(mprn=self._mpxn)
            case Action.SHOW_MPXN:
                return SetImportMpxn(mpans=Mpans(first=self._mpxn))
            case Action.JOIN:
                assert self.step.other
                is_critical = kind in METERS and self.step.other is DeviceType.PPMID
                join = duis.JoinCritical if is_critical else duis.JoinNonCritical
                return join(device_id=self.fitted.devices[self.step.other])
            case Action.UNJOIN_OLD:
                return duis.UnjoinNonCritical(device_id=self.fitted.removed[DeviceType.GPF].id)
            case Action.RESTORE_LOG:
                restore = smets2.RestoreHanLog if kind is DeviceType.CHF else smets2.RestoreGpfLog
                return restore(device_id=self.fitted.removed[kind].id)
            case Action.HAND_TO_SUPPLIER:
                return handover(self.world, self.sender)
            case Action.HAND_TO_NETWORK:
                return handover(self.world, registered(self.world, self._mpxn, self.now)[1])
            case Action.MAKE_SIGNING_KEY:
                return smets2.IssueCredentials(credential_type="Digital Signature")
            case Action.MAKE_AGREEMENT_KEY:
                return smets2.IssueCredentials(credential_type="Key Agreement")
            case Action.CERTIFY_SIGNING_KEY | Action.CERTIFY_AGREEMENT_KEY:
                certificate = DeviceSmki(self.world).issue(signing_request, self.now)
                return smets2.UpdateDeviceCertificate(certificate=b64encode(certificate).decode())
            case Action.REPLACE_CERTIFICATES:
                return own_certificates(self.world, self.sender)
            case Action.READ:
                return duis.ReadImportRegisters()

    @property
    def _mpxn(self) -> str:
        is_gas = self.step.device in _GAS or self.step.other is DeviceType.GSME
        return (self.premises.mprn if is_gas else None) or self.premises.mpan

    def _installed(self) -> duis.Body:
        is_new = DeviceType.ESME in self.fitted.removed
        return hub_status.InstalledOnWan(
            hub_id=self.fitted.devices[DeviceType.CHF],
            install_type="New CHF Install" if is_new else "Replacement CHF Install",
            mpxn=self._mpxn,
            has_aerial=False,
            location="Indoors on external wall",
        )

    def _whitelisting(self) -> duis.Body:
        device = self.premises.devices[self.step.device]
        mpxn = self._mpxn if self.step.device in METERS else None
        add = duis.Whitelisting(join_time_period=_JOIN_WITHIN, install_code=device.install_code.hex(), import_mpxn=mpxn)
        return duis.UpdateHanDeviceLog(device_id=device.id, request_type="Add", add=add)


def _replacements(world: World, party: PartyId) -> duis.ReplacementCertificates:
    signing, agreement = (each.base64 for each in certificates_of(world, party))
    top_up = agreement if party.role == "supplier" else None
    return duis.ReplacementCertificates(digital_signing=signing, key_agreement=agreement, key_agreement_top_up=top_up)


def _role(party: PartyId) -> smets2.RemotePartyRole:
    return "Supplier" if party.role == "supplier" else "NetworkOperator"


def _path(world: World) -> tuple[str, ...]:
    return (world.smki.issuer.certificate.base64,)


def handover(world: World, to: PartyId) -> duis.Handover:
    """Return the 6.21 that gives a device this party's certificates in place of the DCC's."""
    replacements = _replacements(world, to)
    return duis.Handover(role=_role(to), floor=0, replacements=replacements, path=_path(world), apply_time_checks=True)


def own_certificates(world: World, party: PartyId) -> smets2.UpdateCredentials:
    """Return the request with which a party puts its own certificates on a device again."""
    given = smets2.Replacements(certificates=smets2.PartyCertificates(**dict(_replacements(world, party))))
    links = smets2.Path(certificates=_path(world))
    return smets2.UpdateCredentials(role=_role(party), given=given, links=links, apply_time_checks=True)


def change_of_supplier(world: World, to: PartyId, mpxn: str) -> duis.ChangeOfSupplier:
    replacements, path = _replacements(world, to), _path(world)
    return duis.ChangeOfSupplier(
        floor=0, replacements=replacements, path=path, apply_time_checks=True, import_mpxn=mpxn
    )
