"""The base classes of every use case: a Command, and the Reply that its Response carries.

Each can be written and read.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import IntEnum
from typing import Self

from devices.protocols.gbcs import ber
from devices.protocols.gbcs.codes import CRITICAL, UseCase
from devices.protocols.gbcs.messages import Flag, Heading, Message, Supplement


def in_words(value: IntEnum) -> str:
    return value.name.lower().replace("_", " ")


class Reply(ABC):
    """The payload of a Response. Its `str` is for people to read."""

    @property
    @abstractmethod
    def succeeded(self) -> bool: ...

    @abstractmethod
    def write(self, heading: Heading) -> bytes: ...


class Command(ABC):
    """The payload of one use case's Command, which also knows how to read its Reply."""

    @property
    @abstractmethod
    def code(self) -> UseCase: ...

    @abstractmethod
    def write(self, heading: Heading) -> bytes: ...

    @classmethod
    @abstractmethod
    def read(cls, message: Message) -> Self:
        """Read the Command from a message's payload.

        This need only pick out the values: `catalogue.read_command` checks that the rest is as we would write it.
        """

    @classmethod
    @abstractmethod
    def read_reply(cls, response: Message) -> Reply: ...

    def message(self, heading: Heading, on_behalf_of: Supplement | None = None) -> Message:
        """Return the Command as a message with no signature or MAC.

        A critical one is a Pre-Command until it is signed.
        """
        further = on_behalf_of.encode() if on_behalf_of else b""
        signature = None if self.code in CRITICAL else b""
        return Message(Flag.COMMAND, heading, self.code, self.write(heading), further=further, signature=signature)


@dataclass(frozen=True)
class StatusReply(Reply):
    """A Reply that is one number, which is 0 for success."""

    result: IntEnum

    @property
    def succeeded(self) -> bool:
        return self.result == 0

    def write(self, heading: Heading) -> bytes:
        return ber.integer(self.result)

    @classmethod
    def read(cls, response: Message, results: type[IntEnum]) -> Self:
        return cls(results(ber.Fields(response.payload).integer()))

    def __str__(self) -> str:
        return in_words(self.result)
