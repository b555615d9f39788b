"""How a call is placed on the WAN: one line from the caller, one line back, and then the hub's own protocol.

A hub that does not answer is a closed connection, so nobody waits in real time to find out.
"""

from pydantic import AwareDatetime

from domain.devices import Network
from domain.model import Value

CONNECTED = b"CONNECTED\n"
UNAVAILABLE = b"UNAVAILABLE\n"
"""The answer that says that the caller's own access to the network is down."""
LONGEST_LINE = 512


class Call(Value):
    """The line with which a caller asks the emulated WAN for a hub."""

    address: str
    """The SIM's IP address or IMSI. The WAN routes by it; nothing dials it."""
    network: Network
    time: AwareDatetime
    wake: bool = False
    """Whether this is a test of the connection."""

    def encode(self) -> bytes:
        return self.model_dump_json().encode() + b"\n"
