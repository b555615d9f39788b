"""A connection to one hub: through the emulated WAN, or straight over TCP."""

import errno
import socket
import ssl
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from devices.drivers.lines import HubLine
from devices.protocols.octets import ProtocolError
from devices.protocols.wan import CONNECTED, LONGEST_LINE, UNAVAILABLE, Call
from devices.protocols.wrapper import Frame
from domain.parties import WAN
from security.channel import Unavailable

TRIES = 6
"""The number of times that one exchange, or one call, is tried."""

_PATIENCE = 30
_MOST_STRAYS = 20
_OUR_NETWORK_IS_DOWN = (errno.ENETUNREACH, errno.ENETDOWN, errno.EADDRNOTAVAIL, errno.EMFILE, errno.ENFILE)
_ALERTS_AT_OUR_CERTIFICATE = (
    "SSLV3_ALERT_BAD_CERTIFICATE",
    "SSLV3_ALERT_CERTIFICATE_UNKNOWN",
    "SSLV3_ALERT_HANDSHAKE_FAILURE",
    "TLSV1_ALERT_ACCESS_DENIED",
    "TLSV1_ALERT_DECRYPT_ERROR",
    "TLSV1_ALERT_UNKNOWN_CA",
)


class DeviceError(Exception):
    """The base of every error in talking to a device."""


class Silence(DeviceError):
    """No answer came. What was sent may or may not have been acted on."""


class Unconfirmed(Silence):
    """A request that must not simply be sent again got no answer that we can read."""


class HubGone(Silence):
    """The hub itself did not accept the connection."""


class Busy(Silence):
    """The device said "not now" to the last try. Like silence, that is no verdict on a key or on a command."""


class DeviceRefusal(DeviceError):
    """The device answered, and did not do what was asked. That does not show why, or which keys it holds."""


class NotAdmitted(DeviceRefusal):
    """The device rejected an association for good, or the hub rejected our certificate."""


class Unreadable(DeviceRefusal):
    """The answer is not what the protocol or the object allows. It does not show that nothing was done."""


class Unsuited(DeviceRefusal):
    """The device cannot be spoken to in the way that its profile gives."""


class Declined(DeviceRefusal):
    """The device answered one request with a result other than success, which is in `status`."""

    def __init__(self, message: str, status: int) -> None:
        super().__init__(message)
        self.status = status


def _meaning_of(handshake_error: OSError) -> type[DeviceError]:
    if not isinstance(handshake_error, ssl.SSLError) or isinstance(handshake_error, ssl.SSLEOFError):
        return Silence
    if getattr(handshake_error, "reason", None) in _ALERTS_AT_OUR_CERTIFICATE:
        return NotAdmitted
    return DeviceRefusal


class Link:
    """One open connection to a hub. It carries APDUs, and turns a lost one into `Silence`."""

    def __init__(self, connection: socket.socket) -> None:
        self._socket, self.line = connection, HubLine()
        self._stream = connection.makefile("rb")
        self.open = True

    @classmethod
    def connect(cls, endpoint: str, patience: float = _PATIENCE) -> "Link":
        host, port = endpoint.rsplit(":", 1)
        connection = socket.create_connection((host.strip("[]"), int(port)), patience)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return cls(connection)

    @classmethod
    def reach(cls, host: str, port: int, patience: float = _PATIENCE) -> "Link":
        """Connect to a real hub at its own address.

        Raise Unavailable if our own network is down, and HubGone if the hub does not answer.
        """
        try:
            return cls.connect(f"{host}:{port}", patience)
        except OSError as error:
            if error.errno in _OUR_NETWORK_IS_DOWN:
                raise Unavailable(WAN, error.strerror) from error
            raise HubGone("the hub did not answer") from error

    @classmethod
    def dial(cls, wan: Sequence[str], call: Call) -> "Link":
        """Connect to a hub through the emulated WAN.

        A WAN that is down is no fault of the hub's, so that raises `Unavailable` and not `Silence`.
        """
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
        raise Unavailable(WAN, "it takes no calls") if answer == UNAVAILABLE else HubGone("the hub did not answer")

    def start_tls(self, identity: Path, hub_certificate: bytes) -> None:
        """Start TLS on the connection, trusting `hub_certificate` and nothing else."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname = False
        context.verify_flags = ssl.VERIFY_X509_PARTIAL_CHAIN
        context.load_cert_chain(identity)
        context.load_verify_locations(cadata=hub_certificate)
        self._stream.close()
        try:
            with self.line.waiting():
                self._socket = secured = context.wrap_socket(self._socket)
        except OSError as error:
            self.close()
            raise _meaning_of(error)(f"no TLS session could be made: {error}") from error
        self._stream = secured.makefile("rb")
        if secured.getpeercert(binary_form=True) != hub_certificate:
            self.close()
            raise DeviceRefusal("the hub's certificate is not the DeviceCertificate")

    def exchange(self, client: int, server: int, apdu: bytes) -> bytes:
        """Send an APDU from the client's address to the server's, and return the next APDU that comes back."""
        with suppress(OSError, ValueError):  # Then nothing will be received.
            self._socket.sendall(Frame(client, server, apdu).encode())
        return self.receive(client, server)

    def receive(self, client: int, server: int) -> bytes:
        """Return the next APDU from that server to that client.

        Silence closes the link, so that no late answer is taken for another's.
        """
        with suppress(OSError, ProtocolError, ValueError), self.line.waiting():
            for _ in range(_MOST_STRAYS):
                if (frame := Frame.read(self._stream.read)) is None:
                    break
                if (frame.source, frame.destination) == (server, client):
                    return frame.apdu
        self.close()
        raise Silence("the device did not answer")

    def close(self) -> None:
        self.open = False
        self._stream.close()
        self._socket.close()
        self.line.hang_up()
