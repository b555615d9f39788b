"""The alerts that a device sends unasked.

The DCC's data has only the alert of a future-dated CS02b, so the rest are modelled on that one.
"""

from dataclasses import dataclass
from datetime import datetime
from typing import Self

from devices.protocols.gbcs import ber
from devices.protocols.gbcs.codes import UseCase
from devices.protocols.gbcs.credentials import Execution
from devices.protocols.gbcs.han import HanLog, LogEntry, encode_log
from devices.protocols.gbcs.messages import Flag, Heading, Message, Supplement


@dataclass(frozen=True)
class Alert:
    """An alert from a device. It has at most one of `execution`, `han_log` and `gpf_log`."""

    code: int
    time: datetime
    execution: Execution | None = None
    han_log: HanLog | None = None
    gpf_log: tuple[LogEntry, ...] | None = None

    def message(self, heading: Heading, about: Supplement | None = None) -> Message:
        """Return the alert as an unsigned message.

        For a refusal, `about` is the originator and counter of the Command that was refused.
        """
        use_case, content = self._content()
        payload = ber.sequence(ber.integer(self.code), ber.time(self.time), content)
        return Message(Flag.ALERT, heading, use_case, payload, further=about.encode() if about else b"")

    def _content(self) -> tuple[UseCase, bytes]:
        if self.execution:
            return UseCase.CS02B_ALERT, self.execution.encode()
        if self.han_log:
            entries = (ber.sequence(ber.identifier(each), ber.octets(key)) for each, key in self.han_log.key_hashes)
            return UseCase.CS14, ber.octets(self.han_log.pan_id) + ber.sequence(*entries)
        if self.gpf_log is not None:
            return UseCase.GCS62, encode_log(self.gpf_log)
        return UseCase.CRITICAL_ALERT, b""

    @classmethod
    def read(cls, message: Message) -> Self:
        fields = ber.Fields(message.payload).sequence()
        code, time = fields.integer(), fields.time()
        match message.code:
            case UseCase.CS02B_ALERT:
                return cls(code, time, execution=Execution.read(fields.sequence()))
            case UseCase.CS14:
                pan_id = fields.octets()
                key_hashes = tuple((each.identifier(), each.octets()) for each in fields.sequence())
                return cls(code, time, han_log=HanLog(pan_id, key_hashes))
            case UseCase.GCS62:
                return cls(code, time, gpf_log=tuple(map(LogEntry.read, fields.sequence())))
        return cls(code, time)
