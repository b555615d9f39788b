"""Posting a message to a User's registered URL."""

import ssl

import urllib3

from domain.settings import Gateway


def push(url: str, message: bytes, settings: Gateway) -> str | None:
    """Return what went wrong, if anything did. No redirect is followed."""
    context = None
    if url.startswith("https:"):
        context = ssl.create_default_context(cafile=settings.users_authority)
        if settings.certificate:
            context.load_cert_chain(settings.certificate)
    try:
        with urllib3.PoolManager(ssl_context=context, retries=False, timeout=10) as pool:
            headers = {"Content-Type": "application/xml"}
            status = pool.request("POST", url, body=message, headers=headers, preload_content=False).status
    except urllib3.exceptions.HTTPError as error:
        return str(error)
    return None if 200 <= status < 300 else f"the answer was HTTP {status}"
