"""Running a world: its WAN, its SMSO, and the workers."""

from collections.abc import AsyncIterator, Collection, Iterator, Sequence
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, contextmanager
from functools import partial
from pathlib import Path

from temporalio.worker import Interceptor

import worker
from devices.emulator.wan import listen, put_through
from domain.errors import InputError
from domain.parties import MESSAGE_SIGNERS, SMSO, WAN, Party, is_smso
from operations.emulation import EMULATED
from sandbox.actors import operator, repair
from sandbox.actors.file_faults import FaultyExchange
from sandbox.processes.servers import Server
from sandbox.smets2.services import smets2_services
from sandbox.world.bootstrap import outside_keys
from sandbox.world.world import World
from security.channel import Caller
from storage.exchange import Exchange


@asynccontextmanager
async def emulating(world: World, services: Collection[str] | None = None) -> AsyncIterator[None]:
    """Serve the emulated services while the context is open.

    By default they are the WAN, and every SMSO at whatever address the settings give it. The services for SMETS2+ are
    started with the WAN.
    """
    home = world.home
    is_alone = services is None
    if services is None:
        services = (*EMULATED, *home.settings.own_smso_services)
    caller = Caller(
        outside_keys(home, SMSO).signer(MESSAGE_SIGNERS[Party.REQUESTING_PARTY]), home.locate, home.settings.tls
    )
    for service in services:
        home.forget_the_killed(service)
    async with AsyncExitStack() as stack:
        for service, handlers in smets2_services(world).items() if WAN in services else ():
            if is_alone or service not in home.settings.endpoints:
                home.forget_the_killed(service)
                await stack.enter_async_context(worker.answering(home, world.reference, service, handlers))
        if WAN in services:
            stack.enter_context(_wan(world))
        for service in filter(is_smso, services):
            smso = world.smso(caller, service)
            await stack.enter_async_context(worker.answering(home, world.reference, service, smso.handlers))
        yield


@contextmanager
def _wan(world: World) -> Iterator[None]:
    wanted = world.home.settings.endpoints.get(WAN, "127.0.0.1:0")
    with ExitStack() as stack:
        try:
            port = int(wanted.rpartition(":")[2])
            address = stack.enter_context(listen(partial(put_through, world.estate), port))
        except (OSError, ValueError, OverflowError) as error:
            raise InputError(f"The {WAN} cannot listen on {wanted}: {error}. Change endpoints.{WAN}.") from error
        stack.enter_context(world.home.announcing(WAN, address))
        yield


@asynccontextmanager
async def running(
    world: World,
    server: Server,
    *,
    evidence: Path | None = None,
    interceptors: Sequence[Interceptor] = (),
    duis_address: str = "127.0.0.1:0",
    exchange: Exchange | None = None,
) -> AsyncIterator[None]:
    """Run the emulator, every party's workers and any emulated operator in this process while the context is open."""
    client = server.client
    faults = world.manifest.faults
    async with AsyncExitStack() as stack:
        await stack.enter_async_context(emulating(world))
        if (after := faults.operator_resolves_after) is not None:
            interceptors = [*interceptors, await stack.enter_async_context(operator.on_call(world.home, client, after))]
        if faults.has_repair:
            await stack.enter_async_context(repair.on_hand(world, client))
        await stack.enter_async_context(
            worker.running(
                world.home,
                client,
                exchange=exchange or FaultyExchange(world.home, faults, evidence),
                interceptors=interceptors,
                duis_address=duis_address,
                clock=server.now,
            )
        )
        yield
