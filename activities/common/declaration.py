"""Declaring a method to be an activity: its stored name, its timeout, and what becomes of its exceptions."""

import functools
import logging
import traceback
from collections.abc import Callable
from datetime import timedelta
from enum import Enum
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, overload

from sqlalchemy.exc import NoResultFound
from temporalio import activity
from temporalio.exceptions import ApplicationError, ApplicationErrorCategory

from security.channel import Unavailable

logger = logging.getLogger(__name__)

P = ParamSpec("P")
R = TypeVar("R")

_BENIGN = ApplicationErrorCategory.BENIGN
_ACTIVITIES = Path(__file__).parent.parent
UNAVAILABLE = "Unavailable"
"""The type of an activity's failure when a service gives no answer. Its one detail names the service."""
DEFECT = "Defect"
"""The type of an activity's failure when its own code is at fault, so that waiting will not fix it."""
_DEFECTS = (
    *(ArithmeticError, AssertionError, AttributeError, LookupError, NameError),
    *(NoResultFound, NotImplementedError, RecursionError, TypeError, ValueError),
)


class Timeout(Enum):
    """An activity's start-to-close timeout, by the slowest thing that it does.

    Heartbeats show only that the worker is alive. It is this timeout that gives up on a thread that has hung.
    """

    RECORDS = timedelta(minutes=2)
    """The activity works on a few of its party's records, or asks Temporal."""
    CALLS = timedelta(minutes=10)
    """The activity calls another party, an SMSO or a webhook, or works on the homes of one file set.

    A small write needs this too, if it may wait for its turn behind a transaction over a whole day's homes.
    """
    DEVICES = timedelta(hours=1)
    """The activity talks to one home's devices over the WAN, or waits for a party that does."""
    BULK = timedelta(hours=2)
    """The activity's work grows with a supplier's file, a day's homes or the whole inventory."""


@overload
def party_activity(method: Callable[P, R]) -> Callable[P, R]: ...
@overload
def party_activity(*, name: str, timeout: Timeout) -> Callable[[Callable[P, R]], Callable[P, R]]: ...
def party_activity(method: Any = None, *, name: str | None = None, timeout: Timeout = Timeout.BULK) -> Any:
    """Make a method an activity, as `@party_activity(name="cut_over", timeout=Timeout.DEVICES)`.

    Histories store the name, so it is written out and never changes, whatever the method is called. The bare
    `@party_activity` of earlier releases takes the method's name.
    """
    if method is None:
        return functools.partial(_declare, name=name, timeout=timeout)
    return _declare(method, name=method.__name__, timeout=timeout)


def _declare(method: Callable[P, R], *, name: str | None, timeout: Timeout) -> Callable[P, R]:
    """Register the method with Temporal, wrapped so that an outage and a defect each fail it with their own type."""

    @functools.wraps(method)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            return method(*args, **kwargs)
        except Unavailable as error:
            # Benign, as the Incident reports it once. The SDK would log a traceback for every retry of every home.
            raise ApplicationError(str(error), error.service, type=UNAVAILABLE, category=_BENIGN) from None
        except OSError:  # Some are ValueErrors too, and all come from outside the code.
            raise
        except _DEFECTS as error:
            raise _defect(error) from None

    vars(run).update(activity_name=name, timeout=timeout)
    # A timeout must not interrupt a thread between a device's answer and the record of it.
    return activity.defn(name=name, no_thread_cancel_exception=True)(run)


def is_activity(member: object) -> bool:
    """Return whether this is a method that `party_activity` has declared."""
    return hasattr(member, "activity_name")


def name_of(method: Callable[..., Any]) -> str:
    """Return the name under which histories store the activity."""
    return str(vars(method)["activity_name"])


def timeout_of(method: Callable[..., Any]) -> timedelta:
    """Return how long one attempt at the activity may take."""
    timeout: Timeout = vars(method)["timeout"]
    return timeout.value


def _defect(error: Exception) -> ApplicationError:
    """Describe a fault in our code by its type and place. Its message is left out, as it may quote a key or an MPAN."""
    frames = traceback.extract_tb(error.__traceback__)
    ours = [each for each in frames if Path(each.filename).parent.is_relative_to(_ACTIVITIES)]
    place = f"{Path(ours[-1].filename).relative_to(_ACTIVITIES.parent)}, line {ours[-1].lineno}"
    message = f"{type(error).__name__} in {place}"
    if activity.info().attempt == 1:
        logger.error("%s:\n%s", message, "".join(frames.format()))
    return ApplicationError(message, type=DEFECT, category=_BENIGN)
