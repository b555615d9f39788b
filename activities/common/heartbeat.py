"""Heartbeats for every activity, so that long work has no short deadline and a dead worker is still soon noticed."""

import asyncio
from contextvars import ContextVar
from datetime import timedelta
from typing import Any

from temporalio.worker import ActivityInboundInterceptor, ActivityOutboundInterceptor, ExecuteActivityInput, Interceptor

HEARTBEAT_TIMEOUT, HEARTBEAT_EVERY = timedelta(seconds=20), timedelta(seconds=4)


_stages: ContextVar[list[str] | None] = ContextVar("stages", default=None)


def show_stage(stage: str) -> None:
    """Put the migration's stage in the next heartbeat, and so on the workflow's page in the web UI."""
    if (stages := _stages.get()) is not None:
        stages.append(stage)


class Heartbeats(Interceptor):
    """The interceptor that sends heartbeats for every activity, for as long as it runs."""

    def intercept_activity(self, next: ActivityInboundInterceptor) -> ActivityInboundInterceptor:
        return _Beating(next)


class _Beating(ActivityInboundInterceptor):
    """The part of `Heartbeats` that wraps one run of an activity."""

    def init(self, outbound: ActivityOutboundInterceptor) -> None:
        self._outbound = outbound
        super().init(outbound)

    async def execute_activity(self, input: ExecuteActivityInput) -> Any:
        _stages.set(stages := list[str]())
        beating = asyncio.create_task(self._beat(stages))
        try:
            return await super().execute_activity(input)
        finally:
            beating.cancel()

    async def _beat(self, stages: list[str]) -> None:
        while True:
            await asyncio.sleep(HEARTBEAT_EVERY.total_seconds())
            self._outbound.heartbeat(*stages[-1:])
