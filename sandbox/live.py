"""A world in real time: making one, keeping it up, and reaching into it."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path

from activities.common.namespace import create_schedules
from devices.emulator.estate import OpenHome
from devices.emulator.wan import converse, listen
from domain.devices import Association, DeviceType
from domain.errors import InputError
from domain.model import Value
from domain.parties import DUIS, TEMPORAL, UI, Role
from sandbox.processes import runtime, servers
from sandbox.scenario import Scenario
from sandbox.world import catalogue
from sandbox.world.bootstrap import outside_keys
from sandbox.world.world import World, confirm_vacant, exclusive, is_world
from schemas.rpc import calls
from security.channel import Caller, Unavailable
from storage.exchange import Exchange
from storage.state_folder import StateFolder
from worker import USUAL_DUIS, leave_after_the_drain, until_stopped


def init(home: StateFolder, scenario: Scenario | None, *, replace: bool) -> list[Path]:
    """Make a sandbox with the scenario's homes or the sample's, and return their authorisations for this week."""
    now = datetime.now(UTC)
    with exclusive(home):
        confirm_vacant(home, replace=replace)
        seed, faults = (scenario.seed, scenario.faults) if scenario else (None, None)
        with closing(World.create(home, now, seed, faults)) as world:
            return world.populate(scenario, now.date(), now).authorisations if scenario else [world.refresh_sample(now)]


async def up(home: StateFolder, port: int, ui_port: int, duis_port: int | None, on_ready: Callable[[], None]) -> None:
    """Run the state folder's sandbox, making one if there is none, until Ctrl-C."""
    now = datetime.now(UTC)
    for each in (port, ui_port):
        servers.free_port(each)
    with exclusive(home), closing(World(home) if is_world(home) else World.create(home, now)) as world:
        world.refresh_sample(now)
        async with running_with_ui(world, port, ui_port, duis_port) as server:
            on_ready()
            await stay_up(server)


@asynccontextmanager
async def running_with_ui(
    world: World,
    port: int,
    ui_port: int,
    duis_port: int | None,
    *,
    skips_time: bool = False,
    exchange: Exchange | None = None,
) -> AsyncIterator[servers.Server]:
    """Run the dev server, its web UI and the workers, and let other commands in this state folder find them."""
    home = world.home
    async with (
        servers.start(
            servers.ServerKind.DEV, home, port, ui_port, home.settings.metrics, skips_time=skips_time
        ) as server,
        runtime.running(world, server, duis_address=_duis_address(home, duis_port), exchange=exchange),
    ):
        await create_schedules(server.client)
        with home.announcing(TEMPORAL, server.address), home.announcing(UI, namespace_url(ui_port)):
            yield server


def namespace_url(ui_port: int) -> str:
    """Return the address of our namespace in the web UI."""
    return f"http://127.0.0.1:{ui_port}/namespaces/default"


async def stay_up(server: servers.Server) -> None:
    """Wait for Ctrl-C. Raise InputError if the server stops first."""
    ends = asyncio.create_task(until_stopped()), asyncio.create_task(server.watch())
    await next(asyncio.as_completed(ends))
    leave_after_the_drain()


def _duis_address(home: StateFolder, port: int | None) -> str:
    if port is None:
        return home.settings.endpoints.get(DUIS, USUAL_DUIS)
    return f"127.0.0.1:{port}"


class OpenAssociation(Value):
    """The addresses, keys and counter with which a DLMS client can open one association with a device."""

    device: DeviceType
    server: int
    association: Association
    client: int
    authentication_key: str | None = None
    encryption_key: str | None = None
    next_invocation_counter: int | None = None


class Exposed(Value):
    """The address of a hub that `expose` has opened, and its associations."""

    host: str
    port: int
    associations: list[OpenAssociation]


def _site(world: World, device_id: str) -> OpenHome:
    if site := world.estate.find(device_id.strip().upper()):
        return site
    raise InputError(f"The sandbox has no device {device_id}. `smets1 sandbox audit` lists its hubs.")


@contextmanager
def expose(world: World, chf: str, port: int) -> Iterator[Exposed]:
    """Serve a hub on a local port with no WAN or TLS in front of it, and yield what a client needs to call it."""
    site = _site(world, chf)
    associations, clients = [], site.home.profile.clients
    for kind, device in site.home.devices.items():
        if server := site.home.profile.logical_devices.get(kind):
            public = OpenAssociation(
                device=kind, server=server, association=Association.PUBLIC, client=clients[Association.PUBLIC]
            )
            associations.append(public)
            associations += [
                OpenAssociation(
                    device=kind,
                    server=server,
                    association=association,
                    client=clients[association],
                    authentication_key=keys.authentication.hex(),
                    encryption_key=keys.encryption.hex(),
                    next_invocation_counter=device.client_counters[association] + 1,
                )
                for association, keys in device.secrets.associations.items()
            ]
    del site  # Each connection reads the hub afresh, as a migration may have changed it.
    with listen(lambda each: converse(each, _site(world, chf), datetime.now(UTC)), servers.free_port(port)) as address:
        host, bound = address.rsplit(":", 1)
        yield Exposed(host=host, port=int(bound), associations=associations)


def top_up(world: World, device_id: str, pence: int, now: datetime) -> str:
    """Ask the SMSO for a UTRN as a supplier would, or raise Refused. A hub's ID stands for its electricity meter."""
    home = _site(world, device_id).home
    meter = home.devices[DeviceType.ESME].id if device_id.strip().upper() == home.chf else device_id
    caller = Caller(
        outside_keys(world.home, catalogue.SUPPLIER.signifier).signer(Role.SUPPLIER),
        world.home.locate,
        world.home.settings.tls,
    )
    vend = calls.VEND.at(world.home.settings.smso_service(home.account.smso))
    try:
        return caller.call(vend, calls.TopUpQuestion(device_id=meter, pence=pence), now).digits
    except Unavailable as error:
        raise InputError(f"{error}. Start a worker, or `smets1 sandbox serve`.") from error
