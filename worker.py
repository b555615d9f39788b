"""Builds and runs the workers: `python worker.py [--party NAME]… [--home DIR]`."""

import argparse
import asyncio
import gc
import logging
import os
import re
import signal
import sys
import threading
from collections.abc import AsyncIterator, Callable, Collection, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace
from datetime import timedelta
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
from temporalio.worker import FixedSizeSlotSupplier, Interceptor, Worker, WorkerTuner

from activities.commissioning_party.activities import CommissioningParty
from activities.common.attempts import BriefAttemptFailures
from activities.common.heartbeat import HEARTBEAT_EVERY
from activities.common.namespace import confirm_namespace, kept_registered
from activities.common.party import Clock, PartyActivities, WorkerContext, wall_clock
from activities.control_centre.activities import ControlCentre
from activities.cos_party.activities import CosParty
from activities.dco.activities import Dco
from activities.dsp import gateway
from activities.dsp.activities import Dsp
from activities.requesting_party.activities import RequestingParty
from activities.s1sp.activities import S1sp
from activities.s1sp.session.slots import HubSlots
from activities.validator.activities import Validator
from domain.errors import InputError
from domain.locations import DEFAULT_HOME
from domain.parties import DUIS, DUIS_PORT, WORKFLOW_TASK_QUEUE, Party, party_of, task_queue_of
from operations.background_tasks import running_background_tasks
from operations.emulation import EMULATED, emulator_kept
from operations.logs import start_logging
from security.channel import Handler, serve
from storage.exchange import Exchange
from storage.reference import Reference
from storage.state_folder import StateFolder
from workflows.registry import ACTIVITY_INTERCEPTORS, WORKFLOWS, workflow_interceptors, workflow_runner

__all__ = ["WORKFLOWS", "connect", "running", "work", "workflow_runner"]

_BUILD = f"smets1-migration {version('smets1-migration')}"  # Or the SDK would make one by hashing every module.
PARTY_ACTIVITIES: Sequence[type[PartyActivities]] = (
    RequestingParty,
    Validator,
    S1sp,
    Dco,
    CommissioningParty,
    Dsp,
    ControlCentre,
    CosParty,
)
USUAL_DUIS = "usual"
"""A stand-in for the gateway's address, which means its usual port on 127.0.0.1, or any other if that is taken."""
_CONVERTER = replace(pydantic_data_converter, failure_converter_class=BriefAttemptFailures)
_CONNECT_WITHIN = 15
_DRAIN = timedelta(seconds=28)
"""How long a stopping worker lets its activities finish. It is within the 30 seconds that an orchestrator gives."""


@cache
def runtime(metrics: str | None) -> Runtime:
    """Return the SDK's runtime, with its metrics at this address if one is given.

    Its core's errors go to Python's logging, and not to standard output, which is for results. Its warnings are only
    about the server's age, and are dropped.
    """
    forwarding = LogForwardingConfig(logger=logging.getLogger("temporalio.core"))
    logs = LoggingConfig(filter=TelemetryFilter(core_level="ERROR", other_level="ERROR"), forwarding=forwarding)
    # `operations.logs` puts these on each line, and more briefly.
    workflow.logger.workflow_info_on_message = activity.logger.activity_info_on_message = False
    try:
        return Runtime(telemetry=TelemetryConfig(logging=logs, metrics=PrometheusConfig(metrics) if metrics else None))
    except ValueError as error:
        raise InputError(
            f"Metrics cannot be offered on {metrics}: {error}. Give a free address, like 127.0.0.1:9464."
        ) from error


async def connect(address: str | None = None, metrics: str | None = None) -> Client:
    """Connect to Temporal at this address, or else wherever `TEMPORAL_ADDRESS` or the Temporal profile says."""
    options: dict[str, Any] = {"target_host": address} if address else _temporal_settings()
    target = options.setdefault("target_host", "127.0.0.1:7233")
    try:
        async with asyncio.timeout(_CONNECT_WITHIN):
            client = await Client.connect(**options, data_converter=_CONVERTER, runtime=runtime(metrics))
    except (RuntimeError, ValueError, TimeoutError) as error:
        if re.search("Unauthenticated|PermissionDenied|certificate", str(error), re.IGNORECASE):
            advice = "Check TEMPORAL_API_KEY and the TEMPORAL_TLS_ variables."
            raise InputError(f"Temporal at {target} and this client do not accept each other. {advice}") from error
        advice = "Start it with `temporal server start-dev` or `smets1 up`, or set TEMPORAL_ADDRESS to where it is."
        raise InputError(f"Temporal does not answer at {target}. {advice}") from error
    await confirm_namespace(client)
    return client


def _temporal_settings() -> dict[str, Any]:
    try:
        return dict(ClientConfig.load_client_connect_config())
    except (RuntimeError, ValueError, OSError) as error:
        cause = str(error).partition("\n")[0]  # The rest may quote a line that holds an API key.
        advice = "Correct the TEMPORAL_ variables, or the profile."
        raise InputError(f"Temporal's settings cannot be read: {cause}. {advice}") from error


@asynccontextmanager
async def answering(
    home: StateFolder, reference: Reference, service: str, handlers: Iterable[Handler[Any, Any]]
) -> AsyncIterator[None]:
    """Serve a party's calls from other parties, and announce the address, while the block runs."""
    settings, wanted = home.settings, home.settings.listening_address(service)
    serving = serve(
        handlers,
        lambda: reference.lists().repository,
        wanted,
        settings.at_once(service),
        tls=settings.tls,
        callers_clock=home.takes_callers_clock,
    )
    async with AsyncExitStack() as stack:
        try:
            address = await stack.enter_async_context(serving)
        except (OSError, ValueError, OverflowError) as error:
            advice = f"Change listen.{service}, endpoints.{service} or listen_on."
            raise InputError(f"The {service} cannot listen on {wanted}: {error}. {advice}") from error
        stack.enter_context(home.announcing(service, address))
        yield


@asynccontextmanager
async def _offering_duis(dsp: Dsp, address: str) -> AsyncIterator[None]:
    async with AsyncExitStack() as stack:
        if address == USUAL_DUIS:
            try:
                url = await stack.enter_async_context(gateway.serving(dsp, f"127.0.0.1:{DUIS_PORT}"))
            except InputError:
                url = await stack.enter_async_context(gateway.serving(dsp, "127.0.0.1:0"))
        else:
            url = await stack.enter_async_context(gateway.serving(dsp, address))
        stack.enter_context(dsp.services.home.announcing(DUIS, url))
        yield


@asynccontextmanager
async def running(
    home: StateFolder,
    client: Client,
    parties: Collection[Party] = tuple(Party),
    *,
    exchange: Exchange | None = None,
    interceptors: Sequence[Interceptor] = (),
    duis_address: str | None = None,
    clock: Clock = wall_clock,
) -> AsyncIterator[None]:
    """Run these parties' workers while the block runs.

    Each party works from its own task queue. The Migration Control Centre also runs the workflows.
    """
    home.require()
    services = WorkerContext(
        home, Reference(home), exchange or Exchange(home), client, asyncio.get_running_loop(), clock
    )
    async with AsyncExitStack() as stack:
        stack.callback(services.reference.database.close)
        names = dict.fromkeys(home.names_here(parties))
        hosted = [kind(services, name) for kind in PARTY_ACTIVITIES for name in names if party_of(name) is kind.party]
        for party in hosted:
            party.confirm_keys()
            stack.callback(party.database.close)
            if party.handlers:
                await stack.enter_async_context(answering(home, services.reference, party.name, party.handlers))
            if isinstance(party, Dsp) and duis_address:
                await stack.enter_async_context(_offering_duis(party, duis_address))
        workers = [_party_worker(client, each, interceptors, stack) for each in hosted if each.activities]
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
        await stack.enter_async_context(running_background_tasks(services, hosted))
        yield


def _party_worker(
    client: Client, party: PartyActivities, interceptors: Sequence[Interceptor], stack: AsyncExitStack
) -> Worker:
    threads = at_once = party.services.home.settings.at_once(party.name)
    slots: FixedSizeSlotSupplier | HubSlots = FixedSizeSlotSupplier(at_once)
    if isinstance(party, S1sp | Dsp):
        slots = HubSlots(at_once, party.lines)
        threads = slots.most
    unused = FixedSizeSlotSupplier(2)
    return Worker(
        client,
        task_queue=task_queue_of(party.name),
        activities=party.activities,
        activity_executor=stack.enter_context(ThreadPoolExecutor(threads, party.name)),
        tuner=WorkerTuner.create_composite(
            activity_supplier=slots, workflow_supplier=unused, local_activity_supplier=unused, nexus_supplier=unused
        ),
        max_heartbeat_throttle_interval=HEARTBEAT_EVERY,
        graceful_shutdown_timeout=_DRAIN,
        interceptors=[*ACTIVITY_INTERCEPTORS, *interceptors],
        build_id=_BUILD,
    )


async def _drain(workers: Sequence[Worker], *ending: Any) -> None:
    """Shut the workers down side by side. One that has failed has cancelled us, and raises its cause here."""
    await asyncio.gather(*(each.__aexit__(*ending) for each in workers))


def collect_less_garbage() -> None:
    """Tune the garbage collector for a worker, once it has started.

    What the start has made lives to the end, and what an activity makes mostly goes without the collector. A workflow
    that has ended is old, and full of cycles. Only a full collection frees it, so they must not be rare.
    """
    gc.freeze()
    gc.set_threshold(10_000, 1, 1)


async def until_stopped() -> None:
    """Wait for Ctrl-C or SIGTERM."""
    collect_less_garbage()
    stop, loop = asyncio.Event(), asyncio.get_running_loop()
    for number in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(number, stop.set)
    await stop.wait()


async def work(home: StateFolder, parties: Collection[Party], say: Callable[[str], None]) -> None:
    """Run the workers until Ctrl-C or SIGTERM. In a sandbox, also keep the emulator up, and offer the DUIS gateway."""
    home.require()
    client = await connect(metrics=home.settings.metrics)
    is_named = DUIS in home.settings.endpoints or DUIS in home.settings.listen
    duis_address = home.settings.listening_address(DUIS) if is_named else USUAL_DUIS if home.is_sandbox else None
    stopped = asyncio.ensure_future(until_stopped())
    await asyncio.sleep(0)  # So that its handlers are in place before we say that Ctrl-C stops us.
    async with AsyncExitStack() as stack:
        if Party.CONTROL_CENTRE in parties:
            await stack.enter_async_context(kept_registered(client))
        await stack.enter_async_context(emulator_kept(home, client))  # It goes on answering while the workers drain.
        await stack.enter_async_context(running(home, client, parties, duis_address=duis_address))
        names = ", ".join(home.names_here(parties))
        say(f"Working as {names} against {client.service_client.config.target_host}. Ctrl-C stops.")
        if duis_address and Party.DSP in parties:
            say(f"The DUIS gateway is at {home.announced(DUIS)}.")
        if home.is_sandbox:
            _say_what_is_not_emulated(home, say)
        await stopped
        leave_after_the_drain()


def leave_after_the_drain() -> None:
    """Exit the process when the time to drain is over, even if an activity has not ended.

    Nothing can interrupt a thread that waits for a silent party, and to leave without it is as safe as a crash.
    """

    def leave() -> None:
        logging.getLogger(__name__).warning("Some work has not ended. Another worker will be given it.")
        os._exit(0)

    timer = threading.Timer(_DRAIN.total_seconds(), leave)
    timer.daemon = True
    timer.start()


def _say_what_is_not_emulated(home: StateFolder, say: Callable[[str], None]) -> None:
    for service in (*EMULATED, *home.settings.own_smso_services):
        if address := home.settings.endpoints.get(service):
            say(f"The settings put the {service} at {address}, so no worker emulates it. `smets1 sandbox serve` would.")
        elif not home.announced(service):
            say(f"The {service} is not running, and the setting emulator is false. `smets1 sandbox serve` runs it.")


def main() -> None:
    parser = argparse.ArgumentParser(description="Run workers against the Temporal that TEMPORAL_ADDRESS names.")
    parser.add_argument("--party", type=Party, choices=list(Party), action="append", help="default: every party")
    parser.add_argument("--home", type=Path, default=os.environ.get("SMETS1_HOME", DEFAULT_HOME))
    arguments = parser.parse_args()
    start_logging()
    try:
        asyncio.run(
            work(StateFolder(arguments.home), arguments.party or list(Party), lambda line: print(line, flush=True))
        )
    except InputError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
