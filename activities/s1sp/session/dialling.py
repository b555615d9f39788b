"""Placing a call to a hub: straight to its address if the settings list that network, and otherwise by the WAN."""

import ipaddress
from datetime import datetime

from temporalio import activity

from activities.common.party import PartyActivities
from activities.s1sp.session.keyring import Keyring
from devices.drivers.link import DeviceRefusal, Link
from devices.protocols.wan import Call
from domain.devices import DeviceType, Network
from domain.parties import WAN
from schemas.rpc import calls
from security.channel import Refused


class NoRoute(DeviceRefusal):
    """The settings give no way to reach the hub."""


def place_call(station: PartyActivities, ring: Keyring, network: Network, now: datetime, *, wake: bool) -> Link:
    """Connect to a home's hub. If as many hubs are connected as may be, wait for a line first."""
    line = station.lines.take(for_an_activity=activity.in_activity())
    try:
        with line.waiting():
            link = _connect(station, ring, network, now, wake=wake)
    except BaseException:
        line.hang_up()
        raise
    link.line = line
    return link


def _connect(station: PartyActivities, ring: Keyring, network: Network, now: datetime, *, wake: bool) -> Link:
    home = station.services.home
    hubs, wan = home.settings.hubs, home.locate(WAN)
    if hubs.networks:
        host, port = _where(station, ring, now)
        if host and any(host in each for each in hubs.networks):
            port = port or station.reference.lists().profile_for(ring.models_for(DeviceType.CHF)).port
            return Link.reach(str(host), port, hubs.timeout.total_seconds())
        if not wan:
            raise NoRoute("the hub's address is on no network that the setting hubs.networks lists")
    return Link.dial(wan, Call(address=ring.address, network=network, time=now, wake=wake))


def _where(
    station: PartyActivities, ring: Keyring, now: datetime
) -> tuple[ipaddress.IPv4Address | ipaddress.IPv6Address | None, int | None]:
    """Return a hub's IP address and port, asking its SMSO if need be.

    Some groups' MGFs have only an IMSI. No name is ever looked up.
    """
    if address := _ip_address(ring.address):
        return address, ring.port
    try:
        access = station.ask_smso(ring.smso, calls.HUB_ACCESS, calls.Hub(chf=ring.chf), now)
    except Refused:
        return None, None
    return _ip_address(access.address), ring.port or access.port


def _ip_address(text: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        address = ipaddress.ip_address(text)
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address
