"""Running chores beside a worker's activities."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import Any, NoReturn

logger = logging.getLogger(__name__)


@asynccontextmanager
async def in_background(chore: Coroutine[Any, Any, NoReturn]) -> AsyncIterator[None]:
    task = asyncio.create_task(chore)
    try:
        yield
    finally:
        task.cancel()


def repeating(look: Callable[[], Awaitable[None]], seconds: float, complaint: str) -> AbstractAsyncContextManager[None]:
    async def repeat() -> NoReturn:
        while True:
            try:
                await look()
            except Exception as error:  # The work is still there, and the next look tries again.
                logger.warning("%s: %s", complaint, error)
            await asyncio.sleep(seconds)

    return in_background(repeat())
