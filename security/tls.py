"""Mutual TLS for the calls between parties, and to the SMSO (TMAD 11.6)."""

import ssl

from domain.errors import InputError
from domain.identifiers import is_loopback
from domain.settings import Tls


def context_for(settings: Tls, purpose: ssl.Purpose) -> ssl.SSLContext | None:
    """Return a context for mutual TLS, or None if the settings give no certificate.

    It trusts the settings' authority, and no other.
    """
    if settings.certificate is None:
        return None
    try:
        context = ssl.create_default_context(purpose, cafile=settings.authority)
        context.load_cert_chain(settings.certificate, settings.key, password=b"")
    except OSError as error:
        advice = "tls.certificate and tls.key must be a pair, and tls.authority a certificate, all in PEM."
        raise InputError(f"The TLS files cannot be read: {error.strerror or error}. {advice}") from error
    context.verify_mode, context.minimum_version = ssl.CERT_REQUIRED, ssl.TLSVersion.TLSv1_2
    return context


def why_not_plain(address: str, settings: Tls) -> str | None:
    """Return why this address needs TLS that the settings do not give, or None if it may be used."""
    if settings.certificate or settings.plain_off_loopback or is_loopback(address.rpartition(":")[0]):
        return None
    return f"{address} is not on loopback, so it needs TLS. Set tls.certificate and tls.authority"
