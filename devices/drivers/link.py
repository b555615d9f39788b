"""A connection to one hub, through the WAN."""

import socket
import ssl
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from devices.protocols.octets import ProtocolError
from devices.protocols.wan import CONNECTED, LONGEST_LINE, UNAVAILABLE, Call
from devices.protocols.wrapper import Frame
from domain.parties import WAN
from security.channel import Unavailable

_PATIENCE = 30


class DeviceError(Exception):
    pass


class Silence(DeviceError):
    """No answer came. What was sent may or may not have been acted on."""


class DeviceRefusal(DeviceError):
    """The device answered, and did not do what was asked."""


class Link:
    def __init__(self, connection: socket.socket) -> None:
        self._socket = connection
        self._stream = connection.makefile("rb")
        self.open = True

    @classmethod
    def connect(cls, endpoint: str) -> "Link":
        host, port = endpoint.rsplit(":", 1)
        connection = socket.create_connection((host, int(port)), _PATIENCE)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return cls(connection)

    @classmethod
    def dial(cls, wan: Sequence[str], call: Call) -> "Link":
        """A WAN that is down is no fault of the hub's, so that is `Unavailable` and not `Silence`."""
        if not wan:
            raise Unavailable(WAN, "it is not running")
        try:
            link = cls.connect(wan[0])
        except OSError as error:
            raise Unavailable(WAN, error) from error
        answer = b""
        with suppress(OSError):
            link._socket.sendall(call.encode())
            answer = link._stream.readline(LONGEST_LINE)
        if answer == CONNECTED:
            return link
        link.close()
        raise Unavailable(WAN, "it takes no calls") if answer == UNAVAILABLE else Silence("the hub did not answer")

    def start_tls(self, identity: Path, hub_certificate: bytes) -> None:
        """Trust this one certificate, and nothing else."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname = False
        context.verify_flags = ssl.VERIFY_X509_PARTIAL_CHAIN
        context.load_cert_chain(identity)
        context.load_verify_locations(cadata=hub_certificate)
        self._stream.close()
        try:
            self._socket = secured = context.wrap_socket(self._socket)
        except OSError as error:
            self.close()
            refused = isinstance(error, ssl.SSLError) and not isinstance(error, ssl.SSLEOFError)
            raise (DeviceRefusal if refused else Silence)(f"no TLS session could be made: {error}") from error
        self._stream = secured.makefile("rb")
        if secured.getpeercert(binary_form=True) != hub_certificate:
            self.close()
            raise DeviceRefusal("the hub's certificate is not the DeviceCertificate")

    def exchange(self, client: int, server: int, apdu: bytes) -> bytes:
        reply = None
        with suppress(OSError, ProtocolError, ValueError):
            self._socket.sendall(Frame(client, server, apdu).encode())
            reply = Frame.read(self._stream.read)
        if reply is None or (reply.source, reply.destination) != (server, client):
            self.close()
            raise Silence("the device did not answer")
        return reply.apdu

    def close(self) -> None:
        self.open = False
        self._stream.close()
        self._socket.close()
