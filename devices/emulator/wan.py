"""The emulated WAN. It puts a caller through to a hub only on the network that the hub's SIM is on."""

import random
import socket
import socketserver
import ssl
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime

from pydantic import ValidationError

from devices.emulator.estate import Estate, OpenHome
from devices.emulator.hub import HubConnection
from devices.emulator.state import EmulatedHome, HubTls
from devices.protocols.octets import ProtocolError
from devices.protocols.wan import CONNECTED, LONGEST_LINE, UNAVAILABLE, Call
from devices.protocols.wrapper import Frame
from domain.devices import Network

_IDLE = 120


class _Server(socketserver.ThreadingTCPServer):
    """A TCP server that gives each connection a daemon thread."""

    daemon_threads = allow_reuse_address = True
    request_queue_size = 1024


@contextmanager
def listen(attend: Callable[[socket.socket], None], port: int = 0) -> Iterator[str]:
    """Attend to each connection in a thread of its own, and yield the address that they come to."""

    class Handler(socketserver.BaseRequestHandler):
        """The handler that passes one connection to `attend`."""

        def handle(self) -> None:
            self.request.settimeout(_IDLE)
            self.request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with suppress(OSError, ProtocolError, ValidationError):
                attend(self.request)

    with _Server(("127.0.0.1", port), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), name="wan", daemon=True).start()
        try:
            yield f"127.0.0.1:{server.server_address[1]}"
        finally:
            server.shutdown()


def converse(connection: socket.socket, site: OpenHome, now: datetime) -> None:
    """Answer the frames that come on a connection, and then save the home.

    A message that is lost ends the connection, so that nobody waits for it in real time.
    """
    hub, round_trip = HubConnection(site, now), site.home.faults.round_trip_ms / 1000
    try:
        with connection.makefile("rb") as stream:
            while (frame := Frame.read(stream.read)) and _gets_through(site, now):
                if round_trip:
                    time.sleep(round_trip)
                if not ((replies := hub.answers(frame)) and _gets_through(site, now)):
                    break
                connection.sendall(b"".join(each.encode() for each in replies))
    finally:
        site.save()


def _gets_through(site: OpenHome, now: datetime) -> bool:
    home = site.home
    with site.lock:
        home.log.messages += 1
        number = home.log.messages
    if home.faults.hub_drops_out_for and not home.answers_s1sp(now):
        return False
    loss = home.faults.message_loss
    return not loss or random.Random(f"{home.chf} {number}").random() >= loss


def attend(connection: socket.socket, site: OpenHome, now: datetime) -> None:
    """Serve a connection as the hub itself does, with TLS if the hub has that."""
    if site.home.tls:
        with _tls_context(site.home.tls).wrap_socket(connection, server_side=True) as secured:
            converse(secured, site, now)
    else:
        converse(connection, site, now)


def put_through(estate: Estate, connection: socket.socket) -> None:
    """Read the caller's `Call`, and connect it to that hub if the hub answers."""
    with connection.makefile("rb") as stream:  # The caller sends nothing more until it has an answer.
        call = Call.model_validate_json(stream.readline(LONGEST_LINE))
    if (site := estate.find(call.address)) is None:
        return
    with site.lock:
        answer = _ring(site.home, call)
        site.save()
    connection.sendall(answer)
    if answer == CONNECTED:
        attend(connection, site, call.time)


def _ring(home: EmulatedHome, call: Call) -> bytes:
    log = home.log
    if call.network is Network.DCC:
        log.first_dialled = log.first_dialled or call.time
        if home.s1sp_outage and call.time < log.first_dialled + home.s1sp_outage:
            return UNAVAILABLE
    log.first_rung, log.last_rung = log.first_rung or call.time, call.time
    log.wan_attempts += call.wake and not log.woken
    if call.network is not home.network or not home.answers_s1sp(call.time):
        return b""
    log.woken, log.last_contact = log.woken or call.wake, call.time
    if call.network is Network.DCC:
        log.first_answered = log.first_answered or call.time
    return CONNECTED


def _tls_context(tls: HubTls) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = context.maximum_version = ssl.TLSVersion.TLSv1_2
    context.verify_mode = ssl.CERT_REQUIRED
    context.verify_flags = ssl.VERIFY_X509_PARTIAL_CHAIN
    context.load_verify_locations(cadata=tls.operator_certificate)
    with tempfile.NamedTemporaryFile() as file:  # The ssl module reads a private key from nowhere else.
        file.write(tls.identity)
        file.flush()
        context.load_cert_chain(file.name)
    return context
