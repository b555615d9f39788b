"""The checks that each service answers at the address where the workers will call it."""

import socket
import ssl
from collections.abc import Callable
from contextlib import closing
from functools import partial
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from urllib.parse import urlsplit

from activities.dsp.gateway import tls_context
from domain.parties import DUIS, SMSO, WAN, Party, is_smso, party_of
from operations.doctor.findings import DoctorCheck, Finding
from operations.emulation import EMULATED
from security.tls import context_for, why_not_plain
from storage.state_folder import StateFolder

SERVICES = (Party.S1SP, Party.DCO, Party.DSP, SMSO, WAN, DUIS)
_PATIENCE = 5


def services_of(home: StateFolder) -> list[str]:
    """Return the names of the services to check, with each S1SP's and each SMSO's.

    A deployment that gives each of its SMSOs an address needs no shared one.
    """
    settings = home.settings
    smsos = settings.own_smso_services
    if not smsos or home.is_sandbox or SMSO in settings.endpoints:
        smsos.insert(0, SMSO)
    several = {Party.S1SP: settings.policy.s1sps, SMSO: tuple(smsos)}
    return [name for service in SERVICES for name in several.get(service, (service,))]


def check_endpoint(home: StateFolder, service: str) -> Finding:
    check = DoctorCheck("endpoint", service)
    look = _gateway if service == DUIS else _service
    return check.guarded(lambda: look(check, home), _remedy(home, service))


def _service(check: DoctorCheck, home: StateFolder) -> Finding:
    service = check.subject
    addresses = home.locate(service)
    if not addresses:
        return check.fault("It is not running.", _remedy(home, service))
    if service == WAN:
        addresses = addresses[:1]  # The S1SP dials no other.
    elif problem := why_not_plain(addresses[0], home.settings.tls):
        return check.fault(f"{problem}.", "See docs/deployment.md.")
    context = context_for(home.settings.tls, ssl.Purpose.SERVER_AUTH)
    answers: Callable[[str], bool] = _takes_a_connection if service == WAN else partial(_speaks_http, context=context)
    answering = [each for each in addresses if answers(each)]
    silent = [each for each in home.settings.addresses_of(service) if each in addresses and each not in answering]
    if not answering:
        return check.fault(f"It does not answer at {addresses[0]}.", _remedy(home, service))
    if silent:
        return check.warning(f"It answers at {answering[0]}, but not at {', '.join(silent)}.", _remedy(home, service))
    return check.ok(f"It answers at {', '.join(answering)}.")


def _gateway(check: DoctorCheck, home: StateFolder) -> Finding:
    """Check the DUIS gateway. No migration needs it, so its absence is a fault only if it should be there."""
    wanted, url = home.settings.endpoints.get(DUIS), home.announced(DUIS)
    address = urlsplit(url).netloc if url else wanted
    if address is None:
        return check.ok("No gateway is open to Users. The setting endpoints.duis opens one.")
    if url is None:
        tls_context(address, home.settings.duis)  # Which may be why its worker did not start.
    if _takes_a_connection(address):
        return check.ok(f"It answers at {url or address}.")
    return check.fault(f"It does not answer at {address}.", _remedy(home, DUIS))


def _remedy(home: StateFolder, service: str) -> str:
    is_named = service in home.settings.endpoints
    if service not in EMULATED and not is_smso(service):
        start = (
            f"Run `python worker.py`, or `smets1 worker --party {Party.DSP if service == DUIS else party_of(service)}`"
        )
    elif not home.is_sandbox:
        start = "Have its operator start it" if is_named else f"Give its host:port in the setting endpoints.{service}"
    elif is_named or not home.settings.emulator:
        start = "Run `smets1 sandbox serve`"
    else:
        start = "Run `python worker.py`, which starts the emulator, or `smets1 sandbox serve`"
    return f"{start}, or correct endpoints.{service}." if is_named else f"{start}."


def _takes_a_connection(address: str) -> bool:
    host, _, port = address.rpartition(":")
    try:
        socket.create_connection((host.strip("[]"), int(port)), _PATIENCE).close()
    except (OSError, ValueError, OverflowError):
        return False
    return True


def _speaks_http(address: str, context: ssl.SSLContext | None) -> bool:
    """Return whether a GET gets a response, of any status. A process that has hung connects, but gives none."""
    try:
        connect = partial(HTTPSConnection, context=context) if context else HTTPConnection
        with closing(connect(address, timeout=_PATIENCE)) as connection:
            connection.request("GET", "/")
            connection.getresponse()
    except (OSError, HTTPException, ValueError, OverflowError):
        return False
    return True
