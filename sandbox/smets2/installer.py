"""A visit to a home: the old devices come out, and new ones from the factory go in."""

from datetime import datetime
from functools import partial

from activities.duis.smets2 import anchors
from devices.emulator.smets2.peer import switch_on_hub
from devices.emulator.smets2.state import EmulatedSmets2Device, Premises
from devices.protocols.gbcs.cells import Cell
from domain.devices import DeviceType
from domain.identifiers import eui64_from_bytes, eui64_to_bytes
from domain.inventory import HUB, METERS, WITHOUT_STATUS
from domain.parties import BROKER_AGREEMENT_KEY, Party, Role
from sandbox.smets2.equipping import CSP, RECOVERY, equip, model_of
from sandbox.smets2.keys import agreement_key_of
from sandbox.smets2.smki import DeviceSmki
from sandbox.world.bootstrap import outside_keys
from sandbox.world.packing import duis_key_of
from sandbox.world.world import World
from schemas.payloads.smets2 import Fitted, Label, SiteVisit
from schemas.rpc import smets2_calls
from schemas.rpc.smets2_calls import FromHub, Supplied, SuppliedHub
from schemas.user_files.reference import PartyId
from security.certificates import Certificate
from security.channel import Caller, Refused
from security.custody import read_signer

_DISPLAYS = (DeviceType.PPMID, *WITHOUT_STATUS)


def registered(world: World, mpxn: str | None, now: datetime) -> tuple[PartyId, PartyId]:
    """Return a supply point's supplier and network operator, or raise Refused."""
    row, parties = world.reference.registrations([mpxn]).on(mpxn, now.date()), world.reference.lists().by_signifier
    if row is None or not parties.keys() >= {row.supplier, row.network_operator}:
        raise Refused("a meter has no registered supplier or network operator that is a User")
    return parties[row.supplier], parties[row.network_operator]


def certificates_of(world: World, party: PartyId) -> tuple[Certificate, Certificate]:
    """Return a party's certificates for signing and for key agreement, or raise Refused."""
    signing, agreement = duis_key_of(world.home, party.user_id), agreement_key_of(world.home, party.user_id)
    if not (signing and agreement and agreement.exists()):
        raise Refused(f"the sandbox has no keys of {party.signifier}")
    return read_signer(signing).certificate, read_signer(agreement).certificate


class Installer:
    """An emulated installer, who makes new SMETS2+ devices and fits them in a home."""

    def __init__(self, world: World, now: datetime) -> None:
        self._world, self._now = world, now

    def prepare(self, visit: SiteVisit) -> tuple[Premises, Fitted]:
        """Make the new devices, and return the home as it is to be. Nothing in the home is changed yet.

        A home that has had any display gets a PPMID.
        """
        equip(self._world, self._now)
        premises = self._world.sm_wan.find(visit.chf)
        if visit.hub_only:
            if premises is None or premises.hub.id != visit.chf:
                raise Refused("the sandbox has no home with that hub")
            removed = {kind: _label(premises.devices[kind]) for kind in HUB}
            kinds = list(HUB)
        else:
            if (site := self._world.estate.find(visit.chf)) is None:
                raise Refused("the sandbox has no home with that hub")
            old = site.home
            premises = Premises(name=old.chf, mpan=old.account.mpan, mprn=old.account.mprn, devices={})
            removed = {kind: Label(id=each.id, model=each.model) for kind, each in old.devices.items()}
            kinds = [each for each in (*HUB, *METERS) if each in old.devices or each in HUB]
            kinds += [DeviceType.PPMID] * any(each in old.devices for each in _DISPLAYS)
        for mpxn in filter(None, (premises.mpan, premises.mprn)):
            self._confirm_we_can_act_for(mpxn)
        premises.devices |= {kind: self._make(kind, visit.chf, premises) for kind in kinds}
        return premises, Fitted(removed=removed, devices={kind: each.id for kind, each in premises.devices.items()})

    def fit(self, premises: Premises) -> None:
        """Switch the new hub on, put the home on the SM WAN, and mark its SMETS1 devices as removed."""
        switch_on_hub(premises, self._now)
        self._world.sm_wan.put(premises)
        if site := self._world.estate.find(premises.name):
            with site.lock:
                site.home.is_removed = True
                site.save()

    def have_hub_supplied(self, premises: Premises) -> None:
        """Tell the DSP of the new hub, as the CSP does. The DCC adds a hub to the inventory before it delivers it."""
        chf, gpf = (Supplied(label=_label(each), cells=each.cells) for each in map(premises.devices.__getitem__, HUB))
        self._csp.call(smets2_calls.SUPPLY_HUB, SuppliedHub(chf=chf, gpf=gpf), self._now)

    def let_hub_call(self, chf: str) -> None:
        """Send the DSP the hub's waiting messages, if the hub has the WAN."""
        premises = self._world.sm_wan.find(chf)
        if premises and premises.hub.id == chf and premises.has_wan:
            self._csp.call(smets2_calls.HUB_CALLS, FromHub(chf=chf, messages=premises.outbox), self._now)

    @property
    def _csp(self) -> Caller:
        home = self._world.home
        return Caller(outside_keys(home, CSP).signer(Role.WAN_PROVIDER), home.locate, home.settings.tls)

    def _confirm_we_can_act_for(self, mpxn: str) -> None:
        supplier, network = registered(self._world, mpxn, self._now)
        for party in (supplier, network):
            certificates_of(self._world, party)
        if supplier.url:
            raise Refused(f"the responses of {supplier.signifier} go to its URL, where the sandbox cannot read them")

    def _make(self, kind: DeviceType, old_hub: str, premises: Premises) -> EmulatedSmets2Device:
        """Make a new device, and check its certificates against Inventory Procedures 3.2.

        A meter is ordered with its supplier's certificates.
        """
        cells, parties = self._cells_of_the_dcc(), []
        if kind in METERS:
            supplier, _ = registered(
                self._world, premises.mpan if kind is DeviceType.ESME else premises.mprn, self._now
            )
            signing, agreement = certificates_of(self._world, supplier)
            cells |= {
                Cell.SUPPLIER_SIGNING: signing,
                Cell.SUPPLIER_AGREEMENT: agreement,
                Cell.SUPPLIER_TOP_UP: agreement,
            }
            parties.append(supplier.signifier)
        certify = partial(DeviceSmki(self._world).issue, now=self._now)
        ders = {cell: each.der for cell, each in cells.items()}
        device = EmulatedSmets2Device.make(_successor(old_hub, kind), model_of(kind), ders, certify, self._now)
        for fault in anchors.faults_in(device.kind, device.cells, self._world.reference.lists(), self._now, parties):
            raise Refused(fault)
        return device

    def _cells_of_the_dcc(self) -> dict[Cell, Certificate]:
        """Return the certificate that the DCC puts in each Trust Anchor Cell of a new device.

        The Access Control Broker holds the places of a supplier and a network operator until it hands them over.
        """
        home = self._world.home
        keys = home.keys(Party.DSP)
        signing, agreement = keys.certificate(Role.ACCESS_CONTROL_BROKER), keys.certificate(BROKER_AGREEMENT_KEY)
        return {cell: signing if cell.usage in signing.usage else agreement for cell in Cell} | {
            Cell.ROOT: self._world.smki.root.certificate,
            Cell.RECOVERY: outside_keys(home, RECOVERY).certificate(Role.RECOVERY),
            Cell.COS_SIGNING: home.keys(Party.COS_PARTY).certificate(Role.TRANSITIONAL_COS),
            Cell.WAN_SIGNING: outside_keys(home, CSP).certificate(Role.WAN_PROVIDER),
        }


def _label(device: EmulatedSmets2Device) -> Label:
    return Label(id=device.id, model=device.model)


def _successor(old_hub: str, kind: DeviceType) -> str:
    """Return a new device's ID: the old hub's with another first octet, and a last that gives the device's type."""
    first, *middle, _ = eui64_to_bytes(old_hub)
    return eui64_from_bytes(bytes([(first + 4) % 256, *middle, list(DeviceType).index(kind) + 1]))
