"""Running a world: its WAN, its SMSO, and the workers."""

from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from datetime import datetime
from functools import partial
from pathlib import Path

from temporalio.worker import Interceptor

import worker
from devices.emulator.smso import Smso
from devices.emulator.state import EmulatedHome
from devices.emulator.wan import listen, put_through
from domain.identifiers import supply_point_key
from domain.parties import MESSAGE_SIGNERS, SMSO, WAN, Party
from sandbox import operator, suppliers
from sandbox.founding import outside_keys
from sandbox.mischief import FaultyExchange
from sandbox.servers import Server
from sandbox.world import World
from security.channel import Caller
from storage.tables.reference import RegistrationRow


@asynccontextmanager
async def emulating(world: World) -> AsyncIterator[None]:
    home = world.home

    def on_cutover(cut_over: EmulatedHome, now: datetime) -> None:
        if cut_over.faults.supplier_replaced_after_validation:
            row = suppliers.switch(cut_over, now.date())
            with world.reference.loading() as session:
                session.merge(
                    RegistrationRow(supply_point=supply_point_key(row.mpxn), **row.model_dump(exclude={"mpxn"}))
                )

    caller = Caller(outside_keys(home, SMSO).signer(MESSAGE_SIGNERS[Party.REQUESTING_PARTY]), home.locate)
    smso = Smso(world.estate, world.reference, caller, on_cutover)
    port = int(home.settings.endpoints.get(WAN, ":0").rsplit(":", 1)[1])
    with listen(partial(put_through, world.estate), port) as address, home.announcing(WAN, address):
        async with worker.answering(home, world.reference, SMSO, smso.handlers):
            yield


@asynccontextmanager
async def running(
    world: World,
    server: Server,
    *,
    evidence: Path | None = None,
    interceptors: Sequence[Interceptor] = (),
    duis_address: str = "127.0.0.1:0",
) -> AsyncIterator[None]:
    client = server.client
    faults = world.manifest.faults
    async with AsyncExitStack() as stack:
        await stack.enter_async_context(emulating(world))
        if (after := faults.operator_resolves_after) is not None:
            interceptors = [*interceptors, await stack.enter_async_context(operator.on_call(world.home, client, after))]
        exchange = FaultyExchange(world.home, faults, evidence)
        await stack.enter_async_context(
            worker.running(
                world.home,
                client,
                exchange=exchange,
                interceptors=interceptors,
                duis_address=duis_address,
                clock=server.now,
            )
        )
        yield
