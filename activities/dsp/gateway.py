"""The DUIS gateway: an HTTP server with the routes of the DCC's own test system."""

import asyncio
import logging
import ssl
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from datetime import timedelta
from functools import partial
from typing import TypeVar

from aiohttp import web

from activities.dsp import delivery, service_requests
from activities.dsp.activities import Dsp
from domain.errors import InputError
from domain.identifiers import is_loopback
from domain.settings import Gateway
from schemas.duis.requests import size_limit
from schemas.tabular.limits import LARGEST_DUIS_REQUEST
from schemas.xml.parsing import SchemaError, XmlError
from security.certificates import CertificateError
from security.channel import authenticate_call

T = TypeVar("T")
logger = logging.getLogger(__name__)
MESSAGES = "/api/v1/messages"
NUMBER = "Smets1-Message"
_XML = ("application/xml", "text/xml")
_FRESH = timedelta(minutes=5)
_MOST_FAULTS = 200
"""The most schema faults that an answer lists. No request has so many elements, unless made to draw a long answer."""


def tls_context(address: str, settings: Gateway) -> ssl.SSLContext | None:
    """Return the gateway's settings for mutual TLS, or None if it is on loopback and has none. Raises InputError."""
    if settings.certificate and settings.users_authority:
        try:
            context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=settings.users_authority)
            context.load_cert_chain(settings.certificate)
        except OSError as error:
            raise InputError(
                f"duis.certificate or duis.users_authority cannot be used: {error}. Each is PEM."
            ) from error
        context.verify_mode = ssl.CERT_REQUIRED
        return context
    if settings.certificate or not is_loopback(address.rsplit(":", 1)[0]):
        raise InputError(f"DUIS on {address} needs TLS. Set both duis.certificate and duis.users_authority.")
    return None


async def _read_within_limit(request: web.Request) -> bytes:
    """Read a request's body, up to the limit of the variant that its header names. Only firmware can be large."""
    content, limit = bytearray(), None
    async for chunk in request.content.iter_chunked(LARGEST_DUIS_REQUEST):
        content += chunk
        if len(content) > LARGEST_DUIS_REQUEST:
            limit, size = limit or size_limit(bytes(content)), max(len(content), request.content_length or 0)
            if size > limit:
                raise web.HTTPRequestEntityTooLarge(limit, size)
    return bytes(content)


class _Routes:
    """The gateway's HTTP handlers. Each does the DSP's work on a thread."""

    def __init__(self, dsp: Dsp, threads: ThreadPoolExecutor) -> None:
        self._dsp, self._threads = dsp, threads

    async def take(self, request: web.Request) -> web.Response:
        """Answer a DUIS request with its response or acknowledgement."""
        if request.content_type not in _XML:
            raise web.HTTPUnsupportedMediaType(text="Post it as application/xml.\n")
        content, now = await _read_within_limit(request), await self._dsp.services.clock()
        try:
            answer = await self._off_loop(
                partial(service_requests.take, self._dsp, content, now, for_device=request.match_info["to"] != "D")
            )
        except SchemaError as error:
            heading = "This is not a valid DUIS request: it is not valid against the schema:"
            raise web.HTTPBadRequest(text="\n  ".join([heading, *error.faults.lines(_MOST_FAULTS)]) + "\n") from None
        except XmlError as error:
            raise web.HTTPBadRequest(text=f"This is not a valid DUIS request: {error}.\n") from None
        return web.Response(body=answer, content_type=_XML[0])

    async def next_message(self, request: web.Request) -> web.Response:
        """Answer with the User's oldest waiting message, or with 204 if it has none."""
        found = await self._off_loop(
            partial(delivery.next_post, self._dsp, await self._user(request), request.query.get("request"))
        )
        if found is None:
            return web.Response(status=204)
        return web.Response(body=found[1], content_type=_XML[0], headers={NUMBER: str(found[0])})

    async def discard_message(self, request: web.Request) -> web.Response:
        await self._off_loop(
            partial(delivery.discard_post, self._dsp, await self._user(request), int(request.match_info["number"]))
        )
        return web.Response(status=204)

    async def _user(self, request: web.Request) -> str:
        """Return the User ID in the path, if its party has just signed this very request. Otherwise answer 403."""
        lists, headers = self._dsp.reference.lists(), {name.lower(): value for name, value in request.headers.items()}
        try:
            certificate, at = authenticate_call(f"{request.method} {request.path}", headers, b"", lists.repository)
            user, owner = lists.parties[request.match_info["user"].upper()], lists.parties[certificate.entity or ""]
            if user.signifier == owner.signifier and abs(await self._dsp.services.clock() - at) <= _FRESH:
                return user.user_id
        except (KeyError, ValueError, TypeError, CertificateError):
            pass
        raise web.HTTPForbidden(text="Only its User may collect a message. `smets1 duis collect` signs the request.\n")

    async def _off_loop(self, work: Callable[[], T]) -> T:
        """Run blocking work on a thread. Any failure but bad XML becomes a 503."""
        try:
            return await asyncio.get_running_loop().run_in_executor(self._threads, work)
        except XmlError:
            raise
        except Exception as error:
            logger.warning("A DUIS request could not be dealt with: %r", error)
            raise web.HTTPServiceUnavailable(text="The DSP cannot work just now. Send the request again.\n") from None


@asynccontextmanager
async def serving(dsp: Dsp, address: str) -> AsyncIterator[str]:
    """Run the gateway for as long as the block lasts, and yield the URL that it answers on."""
    context, (host, port) = tls_context(address, dsp.services.home.settings.duis), address.rsplit(":", 1)
    with ThreadPoolExecutor(4, "duis") as threads:
        routes, application = _Routes(dsp, threads), web.Application(client_max_size=LARGEST_DUIS_REQUEST)
        application.router.add_post("/api/v1/service{to:[DST]}", routes.take)
        application.router.add_get(MESSAGES + "/{user}", routes.next_message)
        application.router.add_delete(MESSAGES + "/{user}/{number:[0-9]{1,18}}", routes.discard_message)
        runner = web.AppRunner(application, access_log=None, logger=logger, shutdown_timeout=2, auto_decompress=False)
        await runner.setup()
        try:
            try:
                await web.TCPSite(runner, host.strip("[]"), int(port), ssl_context=context).start()
            except OSError as error:
                raise InputError(f"DUIS cannot listen on {address}: {error.strerror}. Give another port.") from error
            yield f"http{'s' * bool(context)}://{host}:{runner.addresses[0][1]}"
        finally:
            await runner.cleanup()
