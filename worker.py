"""Builds and runs the workers: `python worker.py [--party NAME]… [--home DIR]`."""

import argparse
import asyncio
import gc
import logging
import os
import signal
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager
from datetime import datetime, timedelta
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from temporalio import activity, workflow
from temporalio.client import Client
from temporalio.contrib.pydantic import pydantic_data_converter
from temporalio.envconfig import ClientConfig
from temporalio.runtime import (
    LogForwardingConfig,
    LoggingConfig,
    PrometheusConfig,
    Runtime,
    TelemetryConfig,
    TelemetryFilter,
)
from temporalio.worker import Interceptor, Worker

from activities.commissioning_party.station import CommissioningParty
from activities.control_centre.station import ControlCentre
from activities.dco.station import Dco
from activities.dsp import gateway
from activities.dsp.station import Dsp
from activities.duties import on_duty
from activities.logs import start_logging
from activities.namespace import add_search_attributes
from activities.requesting_party.station import RequestingParty
from activities.s1sp.station import S1sp
from activities.station import Services, Station, wall_clock
from activities.validator.station import Validator
from domain.errors import InputError
from domain.locations import DEFAULT_HOME
from domain.parties import DUIS, WORKFLOW_TASK_QUEUE, Party
from security.channel import Handler, serve
from storage.exchange import Exchange
from storage.home import Home
from storage.reference import Reference
from workflows.hosting import ACTIVITY_INTERCEPTORS, WORKFLOWS, workflow_interceptors, workflow_runner

__all__ = ["WORKFLOWS", "connect", "running", "work", "workflow_runner"]

_BUILD = f"smets1-migration {version('smets1-migration')}"  # Or the SDK would make one by hashing every module.
STATIONS: Sequence[type[Station]] = (RequestingParty, Validator, S1sp, Dco, CommissioningParty, Dsp, ControlCentre)


@cache
def runtime(metrics: str | None) -> Runtime:
    """The SDK's core would log to standard output, which is for results. Its warnings are about the server's age."""
    forwarding = LogForwardingConfig(logger=logging.getLogger("temporalio.core"))
    logs = LoggingConfig(filter=TelemetryFilter(core_level="ERROR", other_level="ERROR"), forwarding=forwarding)
    # `activities.logs` puts these on each line, and more briefly.
    workflow.logger.workflow_info_on_message = activity.logger.activity_info_on_message = False
    try:
        return Runtime(telemetry=TelemetryConfig(logging=logs, metrics=PrometheusConfig(metrics) if metrics else None))
    except ValueError as error:
        raise InputError(
            f"Metrics cannot be offered on {metrics}: {error}. Give a free address, like 127.0.0.1:9464."
        ) from error


async def connect(address: str | None = None, metrics: str | None = None) -> Client:
    """To this address, or else to wherever `TEMPORAL_ADDRESS` or the Temporal profile says."""
    options: dict[str, Any] = {"target_host": address} if address else dict(ClientConfig.load_client_connect_config())
    options.setdefault("target_host", "127.0.0.1:7233")
    try:
        return await Client.connect(**options, data_converter=pydantic_data_converter, runtime=runtime(metrics))
    except RuntimeError as error:
        advice = "Start it with `smets1 up`, or set TEMPORAL_ADDRESS."
        raise InputError(f"Temporal does not answer at {options['target_host']}. {advice}") from error


@asynccontextmanager
async def answering(
    home: Home, reference: Reference, service: str, handlers: Iterable[Handler[Any, Any]]
) -> AsyncIterator[None]:
    wanted = home.settings.endpoints.get(service, f"{home.settings.listen_on}:0")
    async with serve(handlers, lambda: reference.lists().repository, wanted, home.settings.at_once(service)) as address:
        with home.announcing(service, address):
            yield


@asynccontextmanager
async def running(
    home: Home,
    client: Client,
    parties: Collection[Party] = tuple(Party),
    *,
    exchange: Exchange | None = None,
    interceptors: Sequence[Interceptor] = (),
    duis_address: str | None = None,
    clock: Callable[[], Awaitable[datetime]] = wall_clock,
) -> AsyncIterator[None]:
    """Each party works from its own task queue. The Migration Control Centre also runs the workflows."""
    home.require()
    services = Services(home, Reference(home), exchange or Exchange(home), client, asyncio.get_running_loop(), clock)
    at_once = home.settings.at_once
    async with AsyncExitStack() as stack:
        stack.callback(services.reference.database.close)
        stations = [kind(services) for kind in STATIONS if kind.party in parties]
        for station in stations:
            station.confirm_keys()
            stack.callback(station.database.close)
            if station.handlers:
                await stack.enter_async_context(answering(home, services.reference, station.party, station.handlers))
            if isinstance(station, Dsp) and duis_address:
                url = await stack.enter_async_context(gateway.serving(station, duis_address))
                stack.enter_context(home.announcing(DUIS, url))
        workers = [
            Worker(
                client,
                task_queue=station.party.task_queue,
                activities=station.activities,
                activity_executor=stack.enter_context(ThreadPoolExecutor(at_once(station.party), station.party)),
                max_concurrent_activities=at_once(station.party),
                graceful_shutdown_timeout=timedelta(seconds=30),
                interceptors=[*ACTIVITY_INTERCEPTORS, *interceptors],
                build_id=_BUILD,
            )
            for station in stations
            if station.activities
        ]
        if Party.CONTROL_CENTRE in parties:
            workers.append(
                Worker(
                    client,
                    task_queue=WORKFLOW_TASK_QUEUE,
                    workflows=WORKFLOWS,
                    workflow_runner=workflow_runner(),
                    interceptors=workflow_interceptors(services.absent),
                    sticky_queue_schedule_to_start_timeout=timedelta(seconds=5),
                    build_id=_BUILD,
                )
            )
        for each in workers:
            await each.__aenter__()
        # They drain side by side, and before the services that their activities call.
        stack.push_async_exit(partial(_drain, workers))
        await stack.enter_async_context(on_duty(services, stations))
        yield


async def _drain(workers: Sequence[Worker], *ending: Any) -> None:
    """A worker that has failed cancels us, and gives its cause here."""
    await asyncio.gather(*(each.__aexit__(*ending) for each in workers))


def collect_less_garbage() -> None:
    """What the start has made lives to the end, and what an activity makes mostly goes without the collector."""
    gc.freeze()
    gc.set_threshold(20_000)


async def until_stopped() -> None:
    """Until Ctrl-C or SIGTERM."""
    collect_less_garbage()
    stop, loop = asyncio.Event(), asyncio.get_running_loop()
    for number in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(number, stop.set)
    await stop.wait()


async def work(home: Home, parties: Collection[Party], say: Callable[[str], None]) -> None:
    home.require()
    client = await connect(metrics=home.settings.metrics)
    if Party.CONTROL_CENTRE in parties:
        try:  # Without them no file set could start. A locked-down namespace may have them and still refuse.
            await add_search_attributes(client)
        except InputError as error:
            logging.warning("%s", error)
    stopped = asyncio.ensure_future(until_stopped())
    async with running(home, client, parties, duis_address=home.settings.endpoints.get(DUIS)):
        say(f"Working as {', '.join(parties)} against {client.service_client.config.target_host}. Ctrl-C stops.")
        await stopped


def main() -> None:
    parser = argparse.ArgumentParser(description="Run workers against the Temporal that TEMPORAL_ADDRESS names.")
    parser.add_argument("--party", type=Party, choices=list(Party), action="append", help="default: every party")
    parser.add_argument("--home", type=Path, default=os.environ.get("SMETS1_HOME", DEFAULT_HOME))
    arguments = parser.parse_args()
    start_logging()
    try:
        asyncio.run(work(Home(arguments.home), arguments.party or list(Party), lambda line: print(line, flush=True)))
    except InputError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
