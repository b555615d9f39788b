"""One token of a PKCS#11 library: logging in, and a pool of sessions that outlasts the module's outages."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

import pkcs11
from pkcs11 import Attribute, ObjectClass, exceptions

from domain.errors import InputError
from security.vault import KeyNotHere

R = TypeVar("R")

_BAD_PIN = (exceptions.PinIncorrect, exceptions.PinInvalid, exceptions.PinLenRange, exceptions.PinLocked)
_loading = threading.Lock()


@dataclass
class Session:
    """For one thread at a time."""

    raw: Any
    epoch: int
    _keys: dict[tuple[ObjectClass, bytes], Any] = field(default_factory=dict)

    def find(self, kind: ObjectClass) -> list[Any]:
        return list(self.raw.get_objects({Attribute.CLASS: kind, Attribute.TOKEN: True}))

    def key(self, kind: ObjectClass, identifier: bytes) -> Any:
        if (kind, identifier) not in self._keys:
            found = list(self.raw.get_objects({Attribute.CLASS: kind, Attribute.ID: identifier}))
            if not found:
                raise KeyNotHere(f"the hardware module has no key with the ID {identifier.hex()}")
            self._keys[kind, identifier] = found[0]
        return self._keys[kind, identifier]


@contextmanager
def briefly(key: Any) -> Iterator[Any]:
    """A session's object would otherwise last as long as the session."""
    try:
        yield key
    finally:
        key.destroy()


def unless_refused(attempt: Callable[[], R], control: Callable[[], object]) -> R:
    """Raise ValueError if the data is at fault, and the module's own error if the module is.

    Modules do not agree on their codes, and some have only one. So `control` does the same with data that is good.
    """
    with suppress(exceptions.PKCS11Error):
        return attempt()
    control()
    try:
        return attempt()
    except exceptions.PKCS11Error as error:
        control()
        raise ValueError("the hardware module refuses it") from error


class Token:
    def __init__(self, library: str, label: str, pin: str) -> None:
        self._library, self.label, self._pin = library, label, pin
        self._idle: list[Session] = []
        self._lock = threading.Lock()
        self._is_logged_in = self._has_bad_pin = False
        self._epoch = 0
        """How often the module has failed. It may have restarted, and given our handles to other keys."""

    @contextmanager
    def session(self) -> Iterator[Session]:
        """Any error of the module's is an outage, after which the sessions are opened afresh."""
        session = None
        try:
            session = self._take()
            yield session
        except exceptions.PKCS11Error as error:
            self._start_again(session)
            raise OSError(f"the hardware module's token {self.label} failed: {type(error).__name__}") from None
        finally:
            is_sound = self._give_back(session)
        if not is_sound:
            raise OSError(f"the hardware module's token {self.label} failed meanwhile")

    def _take(self) -> Session:
        with self._lock:
            return self._idle.pop() if self._idle else Session(self._open(), self._epoch)

    def _give_back(self, session: Session | None) -> bool:
        with self._lock:
            if session is None or session.epoch != self._epoch:
                return False
            self._idle.append(session)
            return True

    def _open(self) -> Any:
        token = self._find()
        if not self._is_logged_in:
            self._log_in(token)
        return token.open(rw=True)

    def _find(self) -> Any:
        try:
            with _loading:
                library = pkcs11.lib(self._library)
        except (exceptions.PKCS11Error, RuntimeError) as error:
            cause = str(error) or type(error).__name__
            raise InputError(f"{self._library} cannot be loaded: {cause}. Correct pkcs11.library.") from None
        try:
            return library.get_token(token_label=self.label)
        except (exceptions.NoSuchToken, exceptions.MultipleTokensReturned):
            advice = "Make one, or correct pkcs11.token."
            raise InputError(f"The hardware module needs exactly one token named {self.label}. {advice}") from None

    def _log_in(self, token: Any) -> None:
        """For every session of this process. A wrong PIN is given only once, as a few more would lock the token."""
        if not self._has_bad_pin:
            try:
                with suppress(exceptions.UserAlreadyLoggedIn):
                    token.open(rw=True, user_pin=self._pin)  # It stays open, as closing it would log out.
                self._is_logged_in = True
                return
            except _BAD_PIN:
                self._has_bad_pin = True
        raise InputError(f"The token {self.label} refuses the PIN. Correct pkcs11.pin.")

    def _start_again(self, failed: Session | None) -> None:
        with self._lock:
            if failed and failed.epoch != self._epoch:
                return
            for each in filter(None, (*self._idle, failed)):
                with suppress(exceptions.PKCS11Error):
                    each.raw.close()
            self._idle, self._is_logged_in, self._epoch = [], False, self._epoch + 1
