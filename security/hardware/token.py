"""One token of a PKCS#11 library: logging in, and a session that outlasts the module's outages."""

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
_one_call_at_a_time = threading.RLock()
"""The lock that lets only one thread at a time use a PKCS#11 library.

The python-pkcs11 package tells the library that it has only one thread. SoftHSM then takes no locks, and crashes with
more.
"""


@dataclass
class TokenSession:
    """An open PKCS#11 session, which remembers the keys that it has looked up."""

    raw: Any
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
    """Yield a session object, and destroy it afterwards, as it would otherwise last as long as the session."""
    try:
        yield key
    finally:
        key.destroy()


def unless_refused(attempt: Callable[[], R], control: Callable[[], object]) -> R:
    """Return `attempt()`. Raise ValueError if the data is at fault, and the module's own error if the module is.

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
    """One token in a hardware module, with a session that is opened when it is first needed."""

    def __init__(self, library: str, label: str, pin: str) -> None:
        self._library, self.label, self._pin = library, label, pin
        self._session: TokenSession | None = None
        self._has_bad_pin = False

    @contextmanager
    def session(self) -> Iterator[TokenSession]:
        """Yield the token's session, logging in if need be, and raise any error of the module's as OSError.

        Such an error is an outage. The module may have restarted, so the next session is a new one.
        """
        with _one_call_at_a_time:
            try:
                self._session = self._session or TokenSession(self._log_in(self._find()))
                yield self._session
            except exceptions.PKCS11Error as error:
                self._drop_session()
                raise OSError(f"the hardware module's token {self.label} failed: {type(error).__name__}") from None

    def _find(self) -> Any:
        try:
            library = pkcs11.lib(self._library)
        except (exceptions.PKCS11Error, RuntimeError) as error:
            cause = str(error) or type(error).__name__
            raise InputError(f"{self._library} cannot be loaded: {cause}. Correct pkcs11.library.") from None
        try:
            return library.get_token(token_label=self.label)
        except (exceptions.NoSuchToken, exceptions.MultipleTokensReturned):
            advice = "Make one, or correct pkcs11.token."
            raise InputError(f"The hardware module needs exactly one token named {self.label}. {advice}") from None

    def _log_in(self, token: Any) -> Any:
        """Open a session with the PIN. A wrong PIN is given only once, as a few more would lock the token."""
        if not self._has_bad_pin:
            try:
                return token.open(rw=True, user_pin=self._pin)
            except exceptions.UserAlreadyLoggedIn:
                return token.open(rw=True)
            except _BAD_PIN:
                self._has_bad_pin = True
        raise InputError(f"The token {self.label} refuses the PIN. Correct pkcs11.pin.")

    def _drop_session(self) -> None:
        failed, self._session = self._session, None
        if failed:
            with suppress(exceptions.PKCS11Error):
                failed.raw.close()
