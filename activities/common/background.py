"""Running background tasks beside a worker's activities."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import Any, NoReturn

logger = logging.getLogger(__name__)


@asynccontextmanager
async def in_background(chore: Coroutine[Any, Any, NoReturn]) -> AsyncIterator[None]:
    """Run a coroutine as a task for the length of an `async with` block, and then cancel it."""
    task = asyncio.create_task(chore)
    try:
        yield
    finally:
        task.cancel()


def repeating(look: Callable[[], Awaitable[None]], seconds: float, complaint: str) -> AbstractAsyncContextManager[None]:
    """Return a context manager that calls `look` again and again, `seconds` apart, for as long as it is open.

    A failure is logged after `complaint`, and does not stop it.
    """

    async def repeat() -> NoReturn:
        while True:
            try:
                await look()
            except Exception as error:  # The work is still there, and the next look tries again.
                logger.warning("%s: %s", complaint, error)
            await asyncio.sleep(seconds)

    return in_background(repeat())
