"""The client with which a User sends requests to the DUIS gateway, and collects its messages."""

import ssl
import time
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

import urllib3

from domain.errors import InputError
from schemas.duis import requests as duis
from schemas.xml.parsing import DS, Element
from security.channel import signed_headers
from security.signatures import Signer, sign

_MESSAGES = "/api/v1/messages"


def sign_request(root: Element, signer: Signer) -> bytes:
    """Sign a request, in place of any signature that it has, and return it as bytes."""
    for each in root.findall(f"{{{DS}}}Signature"):
        root.remove(each)
    return sign(root, signer)


class Client:
    """One User's HTTP connection to the gateway. It signs everything that it sends."""

    def __init__(
        self,
        url: str,
        signer: Signer,
        tls: tuple[Path | None, Path | None] = (None, None),
        clock: Callable[[], datetime] = lambda: datetime.now(UTC),
    ) -> None:
        """Prepare to call the gateway at `url`.

        `tls` is the client's key and certificate, and the authority that the gateway's certificate is from.
        """
        self._url, self._signer, self._clock, context = url.rstrip("/"), signer, clock, None
        if url.startswith("https:"):
            try:
                context = ssl.create_default_context(cafile=tls[1])
                if tls[0]:
                    context.load_cert_chain(tls[0])
            except OSError as error:
                raise InputError(f"The TLS files cannot be used: {error}. Each is PEM.") from error
        self._pool = urllib3.PoolManager(ssl_context=context, retries=False, timeout=60)

    def send(self, root: Element) -> bytes:
        """Sign and send a request, and return the response or the acknowledgement."""
        route = {"8": "D", "4": "T"}.get(root.findtext(f".//{{{duis.NAMESPACE}}}CommandVariant", "").strip(), "S")
        content = sign_request(root, self._signer)
        return self._call("POST", f"/api/v1/service{route}", {"Content-Type": "application/xml"}, content).data

    def collect(
        self, user_id: str, keep: Callable[[bytes], None], request_id: str | None = None, wait: float = 0
    ) -> bool:
        """Hand the oldest message to `keep`, and only then have it discarded. Return whether there was one."""
        path, deadline = f"{_MESSAGES}/{user_id}", time.monotonic() + wait
        query = f"?request={request_id}" if request_id else ""
        while (found := self._call("GET", path + query, self._credentials("GET", path))).status == 204:
            if time.monotonic() >= deadline:
                return False
            time.sleep(0.1)
        keep(found.data)
        path = f"{path}/{found.headers['Smets1-Message']}"
        self._call("DELETE", path, self._credentials("DELETE", path))
        return True

    def _credentials(self, method: str, path: str) -> dict[str, str]:
        """Return the headers that prove who is making this HTTP request."""
        return signed_headers(f"{method} {path}", b"", self._signer, self._clock())

    def _call(
        self, method: str, path: str, headers: dict[str, str], body: bytes | None = None
    ) -> urllib3.BaseHTTPResponse:
        """Make one HTTP request. Raise InputError if there is no answer, or if it is no success."""
        try:
            answer = self._pool.request(method, self._url + path, body=body, headers=headers)
        except urllib3.exceptions.HTTPError as error:
            raise InputError(f"{self._url} does not answer ({error}). Run `smets1 up`, or give --url.") from error
        if answer.status >= 300:
            raise InputError(f"HTTP {answer.status}: {answer.data.decode(errors='replace').strip()}")
        return answer
