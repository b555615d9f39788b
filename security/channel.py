"""Signed calls from one party to another, over HTTP with mutual TLS.

Keys and supply points must stay out of workflow histories, so whatever carries them goes this way. A call holds its
caller's Temporal time, and the caller signs both. Only a sandbox goes by that time.
"""

import asyncio
import itertools
import json
import logging
import ssl
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, asynccontextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Generic

import urllib3
from aiohttp import web

from domain.errors import InputError
from domain.identifiers import CertificateId
from domain.settings import Tls
from schemas.rpc.calls import Answer, Operation, Question
from security.certificates import Certificate, CertificateError, Repository
from security.signatures import Signer, is_signed, sign_octets
from security.tls import context_for, why_not_plain

logger = logging.getLogger(__name__)

_REFUSED = 422
_LARGEST_CALL = 64 * 2**20
_PASSED_OVER_FOR = 15
_MOST_KEPT_OPEN = 1024
"""The most connections that are kept open to one worker.

Every hub that is connected may have a call of its own under way.
"""
_NO_TLS = Tls()


class Refused(Exception):
    """The other party understood the call, and its answer is no."""


class Unavailable(Exception):
    """The other party gave no answer. Try again."""

    def __init__(self, service: str, cause: object) -> None:
        super().__init__(f"{service} is unavailable: {cause}")
        self.service = service


def signed_headers(name: str, body: bytes, signer: Signer, now: datetime) -> dict[str, str]:
    """Return the HTTP headers that sign a call's name, time and body."""
    return {
        "Smets1-Time": now.isoformat(),
        "Smets1-Certificate": json.dumps(signer.certificate.id.model_dump()),
        "Smets1-Signature": sign_octets(f"{name}\n{now.isoformat()}\n".encode() + body, signer.key).hex(),
    }


def authenticate_call(
    name: str, headers: dict[str, str], body: bytes, repository: Repository, now: datetime | None = None
) -> tuple[Certificate, datetime]:
    """Verify a call's signature, and return the signer's certificate and the time to go by.

    That is `now`, or else the caller's own time. Raises KeyError, ValueError, TypeError or CertificateError.
    """
    certificate = repository.get(CertificateId.model_validate_json(headers["smets1-certificate"]))
    signed = f"{name}\n{headers['smets1-time']}\n".encode() + body
    if not is_signed(signed, bytes.fromhex(headers["smets1-signature"]), certificate.public_key):
        raise CertificateError("the signature does not match")
    repository.confirm_validity(certificate, now := now or datetime.fromisoformat(headers["smets1-time"]))
    return certificate, now


class Caller:
    """A client that makes signed calls to other parties.

    It spreads its calls over a service's workers, and tries last any that has lately not answered.
    """

    def __init__(
        self, signer: Signer | Callable[[], Signer], locate: Callable[[str], Sequence[str]], tls: Tls = _NO_TLS
    ) -> None:
        self._signer = signer if callable(signer) else lambda: signer
        self._locate, self._tls = locate, tls
        context, timeout = context_for(tls, ssl.Purpose.SERVER_AUTH), urllib3.Timeout(connect=5, read=120)
        self._scheme = "https" if context else "http"
        self._pool = urllib3.PoolManager(
            num_pools=64, maxsize=_MOST_KEPT_OPEN, retries=False, timeout=timeout, ssl_context=context
        )
        self._turns: defaultdict[str, Iterator[int]] = defaultdict(itertools.count)
        self._failed_at: dict[str, float] = {}

    def call(self, operation: Operation[Question, Answer], question: Question, now: datetime) -> Answer:
        body = question.model_dump_json().encode()
        headers = signed_headers(operation.signed_name, body, self._signer(), now)
        response = self._post(operation, body, headers)
        if response.status == _REFUSED:
            raise Refused(response.data.decode())
        if response.status != 200:
            raise Unavailable(operation.service, f"{response.status} {response.data.decode()}")
        return operation.answer.model_validate_json(response.data)

    def _post(self, operation: Operation[Any, Any], body: bytes, headers: dict[str, str]) -> urllib3.BaseHTTPResponse:
        """Post the call to each of the service's workers in turn, until one answers.

        That is safe because every operation can be asked twice.
        """
        cause: object = "it is not running"
        for address in self._in_turn(operation.service):
            if problem := why_not_plain(address, self._tls):
                raise Unavailable(operation.service, problem)
            url = f"{self._scheme}://{address}/{operation.name}"
            try:
                response = self._pool.request("POST", url, body=body, headers=headers)
                if response.status != 404:  # Or another service now has that port.
                    return response
            except urllib3.exceptions.HTTPError as error:
                cause = error
            self._failed_at[address] = time.monotonic()
        raise Unavailable(operation.service, cause)

    def _in_turn(self, service: str) -> list[str]:
        """Return the service's addresses in round-robin order, with those that have failed lately last."""
        addresses, lately = list(self._locate(service)), time.monotonic() - _PASSED_OVER_FOR
        first = next(self._turns[service]) % max(len(addresses), 1)
        in_turn = addresses[first:] + addresses[:first]
        return sorted(in_turn, key=lambda each: self._failed_at.get(each, lately) > lately)


@dataclass(frozen=True)
class Handler(Generic[Question, Answer]):
    """The server's side of one operation: the function that answers it, once the caller is authenticated."""

    operation: Operation[Question, Answer]
    answer: Callable[[Question, datetime], Answer]
    least_threads: int = 1
    """The fewest threads that the operation is given. It is raised for one that spends its time waiting."""

    def respond(
        self, headers: dict[str, str], body: bytes, repository: Repository, now: datetime | None = None
    ) -> tuple[int, str]:
        """Authenticate and answer one call, and return the HTTP status and body."""
        try:
            now = self._authenticate(headers, body, repository, now)
        except (KeyError, ValueError, TypeError, CertificateError) as error:
            return 403, f"the call is not signed by a party that may make it: {error!r}"
        try:
            return 200, self.answer(self.operation.question.model_validate_json(body), now).model_dump_json()
        except Refused as refusal:
            return _REFUSED, str(refusal)
        except (Unavailable, OSError) as error:
            return 503, str(error)

    def _authenticate(
        self, headers: dict[str, str], body: bytes, repository: Repository, now: datetime | None
    ) -> datetime:
        certificate, now = authenticate_call(self.operation.signed_name, headers, body, repository, now)
        if repository.role_of(certificate) not in self.operation.callers:
            raise CertificateError(f"the role {repository.role_of(certificate)} may not call {self.operation.name}")
        return now


@asynccontextmanager
async def serve(
    handlers: Iterable[Handler[Any, Any]],
    repository: Callable[[], Repository],
    address: str = "127.0.0.1:0",
    at_once: int = 4,
    *,
    tls: Tls = _NO_TLS,
    callers_clock: bool = True,
) -> AsyncIterator[str]:
    """Answer calls, and yield the address that they come to.

    Each operation has `at_once` threads of its own. The S1SP and an SMSO call each other while they answer, so with one
    pool each they could fill both with calls that wait for the other.
    """
    by_name = {handler.operation.name: handler for handler in handlers}

    async def route(request: web.Request) -> web.Response:
        if (handler := by_name.get(request.match_info["name"])) is None:
            raise web.HTTPNotFound
        headers, body = {name.lower(): value for name, value in request.headers.items()}, await request.read()
        now = None if callers_clock else datetime.now(UTC)
        status, text = await loop.run_in_executor(
            threads[handler.operation.name], lambda: handler.respond(headers, body, repository(), now)
        )
        return web.Response(status=status, text=text)

    if problem := why_not_plain(address, tls):
        raise InputError(f"{problem}.")
    loop, context = asyncio.get_running_loop(), context_for(tls, ssl.Purpose.CLIENT_AUTH)
    application = web.Application(client_max_size=_LARGEST_CALL)
    application.router.add_post("/{name}", route)
    runner = web.AppRunner(application, access_log=None, logger=logger, shutdown_timeout=2)
    host, port = address.rsplit(":", 1)
    with ExitStack() as pools:
        sizes = {name: max(at_once, handler.least_threads) for name, handler in by_name.items()}
        threads = {name: pools.enter_context(ThreadPoolExecutor(size, name)) for name, size in sizes.items()}
        await runner.setup()
        try:
            await web.TCPSite(runner, host.strip("[]"), int(port), ssl_context=context).start()
            yield f"{host}:{runner.addresses[0][1]}"
        finally:
            await runner.cleanup()
