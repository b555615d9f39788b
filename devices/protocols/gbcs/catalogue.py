"""The table of supported use cases, and the functions that read a message of any of them.

Each function raises ProtocolError if it cannot.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from devices.protocols.gbcs import credentials, electricity, gas, han
from devices.protocols.gbcs.alerts import Alert
from devices.protocols.gbcs.base import Command, Reply
from devices.protocols.gbcs.codes import CREDENTIAL_UPDATES, UseCase
from devices.protocols.gbcs.messages import Flag, Message
from devices.protocols.octets import ProtocolError

COMMANDS: Mapping[int, type[Command]] = {
    UseCase.CCS01: han.AddToHan,
    UseCase.CCS02: han.RemoveFromHan,
    UseCase.CCS03: han.RestoreHan,
    UseCase.GCS59: han.RestoreGpfLog,
    **dict.fromkeys((UseCase.CS03A1, UseCase.CS03A2, UseCase.CS03B, UseCase.CS03C), han.Join),
    **dict.fromkeys((UseCase.CS04AC, UseCase.CS04B), han.Unjoin),
    UseCase.CS02A: credentials.ProvideDetails,
    **dict.fromkeys(CREDENTIAL_UPDATES, credentials.UpdateCredentials),
    UseCase.CS02C: credentials.IssueCredentials,
    UseCase.CS02D: credentials.StoreCertificate,
    UseCase.ECS17B: electricity.ReadRegisters,
    UseCase.ECS39A: electricity.SetMpans,
    UseCase.ECS70: electricity.SetElectricityClock,
    UseCase.GCS28: gas.SetGasClock,
    UseCase.GCS41: gas.SetMprn,
}


def read_command(message: Message) -> Command:
    """Return the Command in a message, if writing it again gives exactly this payload and code.

    That way nothing can be hidden in the message.
    """
    with _reading(message, Flag.COMMAND):
        command = _kind_of(message).read(message)
        if (command.code, command.write(message.heading)) != (message.code, message.payload):
            raise ProtocolError(f"the payload is not that of {UseCase(message.code).name}")
        return command


def read_reply(response: Message) -> Reply:
    with _reading(response, Flag.RESPONSE):
        return _kind_of(response).read_reply(response)


def read_alert(message: Message) -> Alert:
    with _reading(message, Flag.ALERT):
        return Alert.read(message)


def _kind_of(message: Message) -> type[Command]:
    if message.code not in COMMANDS:
        raise ProtocolError(f"we have no use case with the code {message.code:04X}")
    return COMMANDS[message.code]


@contextmanager
def _reading(message: Message, flag: Flag) -> Iterator[None]:
    if message.flag is not flag:
        raise ProtocolError(f"the message is no {flag.name.title()}")
    try:
        yield
    except (ValueError, OverflowError):
        raise ProtocolError("the payload has a value that its field cannot have") from None
