"""What the emulator answers for SMETS2+, by the name of each service."""

from typing import Any

from domain.parties import SM_WAN, SMKI, SUPPLIERS
from sandbox.smets2.smki import DeviceSmki
from sandbox.smets2.suppliers import Suppliers
from sandbox.world.world import World
from schemas.rpc import smets2_calls as calls
from security.channel import Handler


def smets2_services(world: World) -> dict[str, list[Handler[Any, Any]]]:
    smki, suppliers = DeviceSmki(world), Suppliers(world)
    return {
        SM_WAN: [Handler(calls.EXCHANGE, world.sm_wan.exchange)],
        SMKI: [Handler(calls.FIND_CERTIFICATES, smki.find), Handler(calls.CERTIFY, smki.certify)],
        SUPPLIERS: [Handler(calls.VISIT, suppliers.visit), Handler(calls.RUN_ERRAND, suppliers.run_errand)],
    }
