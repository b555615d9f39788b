"""What each Command needs of the inventory (SRPD 13.2(a); Inventory Procedures 4.6, 4.9, 4.13, 8.2)."""

from activities.common.party import PartyActivities
from activities.dsp.inventory import Inventory, can
from activities.dsp.smets2 import records
from activities.dsp.smets2.checks import BY_WAN, Smets2Case
from activities.duis.request_checks import require
from activities.duis.smets2.transform import TransformContext, command_for
from devices.protocols.gbcs import credentials, electricity, gas, han
from devices.protocols.gbcs.base import Command
from devices.protocols.gbcs.catalogue import read_command
from devices.protocols.gbcs.cells import Usage
from devices.protocols.gbcs.codes import DeviceKind
from domain.devices import DeviceType
from domain.inventory import HUB, IN_SERVICE, METERS, WITHOUT_STATUS, InventoryEvent, Status
from schemas.duis import requests as duis
from storage.tables.dsp import InventoryDevice
from storage.tables.smets2 import Smets2Device

_MAY_JOIN = (Status.PENDING, Status.INSTALLED_NOT_COMMISSIONED, Status.COMMISSIONED)


def surroundings_of(station: PartyActivities, case: Smets2Case, inventory: Inventory) -> TransformContext:
    """Gather from the inventory what Transform needs for this request. Raises Rejected."""
    body, target = case.body, inventory.devices[case.header.target]
    other = inventory.devices.get(body.other_device or "")
    require(other or not isinstance(body, duis.Join), "E1008")
    kind, other_kind = (
        DeviceKind.of(target.device_type),
        DeviceKind.of(other.device_type) if other else DeviceKind.TYPE_2,
    )
    certificate = b""
    if other and isinstance(body, duis.Join) and han.METHODS.get((kind, other_kind)) is han.Method.C:
        certificate = records.certificate_of(station, inventory.session, other.id, Usage.AGREEMENT, case.now).der
    log = records.last_log_of(inventory.session, other.id) if other and other.device_type in HUB else None
    han_log = log.han_log if log else None
    if han_log:
        han_log = han_log._replace(key_hashes=tuple(each for each in han_log.key_hashes if each[1]))
    gpf_log = log.gpf_log or () if log else ()
    return TransformContext(kind, case.now, other_kind, certificate, _knows_the_sender(case, target), han_log, gpf_log)


def _knows_the_sender(case: Smets2Case, target: InventoryDevice) -> bool:
    """Return whether the target holds the sender's certificates.

    A meter may have had its supplier's certificates from the factory. A GPF comes with the DCC's.
    """
    if supplier := target.credentials.get("Supplier"):
        return supplier.user_id == case.header.originator
    return target.device_type in METERS and case.is_registered(case.user, case.supply_points(case.devices[target.id]))


def possible_command(station: PartyActivities, case: Smets2Case, inventory: Inventory) -> Command:
    """Return the request's Command, if the inventory allows it. Raises Rejected."""
    if isinstance(case.body, duis.SignedPreCommand):
        command = read_command(case.signed_pre_command)
    else:
        command = command_for(case.body, surroundings_of(station, case, inventory))
    target = inventory.devices[case.header.target]
    hub = inventory.devices.get(target.chf or "")
    hub_status = hub.status if hub else None
    if case.header.command_variant in BY_WAN:
        is_spared = hub_status is Status.SUSPENDED and case.is_spared_by(hub_status)
        require(hub_status is Status.COMMISSIONED or is_spared, "E5")
    match command:
        case han.AddToHan():
            _confirm_addition(case, target, inventory)
        case han.RemoveFromHan():
            _confirm_removal(case, target, inventory)
        case han.Join():
            require(hub_status in _MAY_JOIN and target.status in _MAY_JOIN, "E5")
            _confirm_other_can_join(command, target, inventory)
        case electricity.SetElectricityClock() | gas.SetGasClock():
            require(hub_status is Status.COMMISSIONED and can(target, InventoryEvent.COMMISSIONED), "E5")
        case han.RestoreHan() | han.RestoreGpfLog():
            _confirm_restoration(case, target, inventory)
        case credentials.UpdateCredentials(mode=credentials.ReplacementMode.SUPPLIER_BY_COS):
            _confirm_it_undoes_no_switch(case, target, inventory)
    return command


def _confirm_addition(case: Smets2Case, hub: InventoryDevice, inventory: Inventory) -> None:
    body = case.body
    assert isinstance(body, duis.UpdateHanDeviceLog)
    device, mpxn = inventory.devices.get(body.device_id), body.add and body.add.import_mpxn
    require(
        device and (device.device_type in WITHOUT_STATUS or records.is_smets2(inventory.session, device.id)), "E1008"
    )
    assert device
    require(device.device_type not in HUB, "E11")
    require(device.status in (Status.PENDING, None) and device.chf in (None, hub.id), "E5")
    require(bool(mpxn) == (device.device_type in METERS), "E081101")
    alike = inventory.at_hub(hub.id, device.device_type) if mpxn else []
    require(all(each is device or each.status not in IN_SERVICE for each in alike), "E081104")


def _confirm_removal(case: Smets2Case, hub: InventoryDevice, inventory: Inventory) -> None:
    device = inventory.devices.get(case.body.other_device or "")
    require(device and device.chf == hub.id, "E1008")
    assert device
    require(device.device_type not in HUB, "E11")
    require(not device.mpxn or case.is_registered(case.user, [device.mpxn]), "E4")


def _confirm_other_can_join(command: han.Join, target: InventoryDevice, inventory: Inventory) -> None:
    other = inventory.devices.get(command.other.device_id)
    require(other and other.chf == target.chf and DeviceKind.of(other.device_type) is command.other.kind, "E1008")
    require(other and other.status in (*_MAY_JOIN, None), "E5")


def _confirm_restoration(case: Smets2Case, target: InventoryDevice, inventory: Inventory) -> None:
    """Check that a log may be restored here. A HAN moves once, and to a hub that has none. A GPF's log follows it."""
    old_hub = inventory.session.get(Smets2Device, inventory.devices[case.body.other_device or ""].chf or "")
    require(old_hub, "E081202")
    moved_to = old_hub and old_hub.replaced_by
    if target.device_type is DeviceType.CHF and moved_to is None:
        require(not any(each.status in IN_SERVICE for each in inventory.at_hub(target.id, *METERS)), "E081205")
    else:
        require(moved_to == target.chf, "E081205")


def _confirm_it_undoes_no_switch(case: Smets2Case, target: InventoryDevice, inventory: Inventory) -> None:
    """Refuse a change of supplier that would undo another supplier's future-dated one.

    The supplier that is losing a device is still registered while the device holds the gainer's Command. One of its own
    would take that one's place or, with its later counter, could be delivered by hand afterwards.
    """
    for sent in records.awaited_from(inventory.session, target.id):
        held = records.command_in(sent)
        if (
            not isinstance(held, credentials.UpdateCredentials)
            or held.mode is not credentials.ReplacementMode.SUPPLIER_BY_COS
        ):
            continue
        if held.at is None or held.at <= case.now:
            continue
        gainer = case.lists.parties.get(records.sender_of(sent))
        registered = case.reference.registrations([target.mpxn]).on(target.mpxn, held.at.date())
        if gainer and registered and registered.supplier == gainer.signifier:
            require(gainer.signifier == case.user.signifier, "E4")
