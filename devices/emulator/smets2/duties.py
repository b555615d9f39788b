"""The effect on a device of each Command that it has found to be authentic."""

from datetime import datetime

from devices.emulator.consumption import ELECTRICITY, Household
from devices.emulator.smets2 import credentials
from devices.emulator.smets2.state import EmulatedSmets2Device, Premises, link_key_hash
from devices.protocols.gbcs import credentials as cs02
from devices.protocols.gbcs import electricity, gas, han
from devices.protocols.gbcs.access import HARDWARE_FAULT
from devices.protocols.gbcs.alerts import Alert
from devices.protocols.gbcs.base import Command, Reply, StatusReply
from devices.protocols.gbcs.cells import Usage
from devices.protocols.gbcs.codes import AlertCode, DeviceKind
from devices.protocols.gbcs.han import JoinResult, UnjoinResult
from devices.protocols.gbcs.messages import Message
from security.certificates import CertificateError
from security.device_certificates import device_of, from_der

_WH_TO_A_VARH = 5


class Duties:
    """The executor of authenticated Commands on one device, at one moment."""

    def __init__(self, device: EmulatedSmets2Device, premises: Premises, now: datetime) -> None:
        self._device, self._premises, self._now = device, premises, now
        self.backups = list[Alert]()
        """The alerts that the Command has caused. A CHF and a GPF send the DCC their Device Log whenever it changes."""

    def obey(self, command: Command, message: Message, secret: bytes) -> Reply:
        """Carry out the Command, and return its Reply.

        `secret` is the one that the device shares with the originator.
        """
        device = self._device
        match command:
            case cs02.ProvideDetails():
                return cs02.CredentialDetails(tuple(credentials.details(device, each) for each in command.roles))
            case cs02.UpdateCredentials():
                return self._update_credentials(command, message)
            case cs02.IssueCredentials():
                return credentials.make_key(device, command.usage)
            case cs02.StoreCertificate():
                return StatusReply(credentials.store_certificate(device, command.certificate))
            case han.AddToHan():
                return self._admit(command)
            case han.RemoveFromHan():
                return self._remove(command)
            case han.RestoreHan():
                device.pan_id, device.key_hashes = command.log.pan_id, dict(command.log.key_hashes)
                self._back_up_han()
                return command.reply()
            case han.Join():
                return StatusReply(self._join(command))
            case han.Unjoin():
                return StatusReply(self._unjoin(command))
            case han.RestoreGpfLog():
                device.device_log = dict(command.entries)
                self._back_up_log()
                return han.Restored(tuple((each, JoinResult.SUCCESS) for each in command.entries))
            case electricity.SetElectricityClock() | gas.SetGasClock():
                device.has_reliable_time = command.earliest <= self._now <= command.latest
                return command.showing(self._now, is_reliable=device.has_reliable_time)
            case electricity.SetMpans():
                device.mpxns = command.mpans
                return command.reply()
            case gas.SetMprn():
                device.mpxns = (command.mprn,)
                return gas.ZigbeeStatus()
            case electricity.ReadRegisters():
                return command.showing(self.registers(), secret, message.heading.answered)
        raise NotImplementedError(f"No device can do {command.code.name}.")

    def registers(self) -> electricity.Registers:
        """Return the meter's import registers: what the household has used since it was fitted."""
        household = Household(self._premises.name, ELECTRICITY)
        used = household.used_by(int(self._now.timestamp())) - household.used_by(
            int(self._device.fitted_at.timestamp())
        )
        return electricity.Registers(max(used, 0), max(used, 0) // _WH_TO_A_VARH)

    def _update_credentials(self, command: cs02.UpdateCredentials, message: Message) -> Reply:
        if command.at is None:
            return cs02.Accepted(credentials.replace(self._device, command, message.heading.counter, self._now))
        self._device.future_dated.pop(message.code, None)
        if command.at != cs02.NEVER:
            self._device.future_dated[message.code] = message.encode()
        return cs02.Accepted()

    def _admit(self, command: han.AddToHan) -> Reply:
        """Let a device join the HAN if it has the install code (CCS01).

        A device that is switched on tries at once. Of one that is not, the hub says nothing.
        """
        other = self._premises.find(command.device_id)
        if other and other.is_powered:
            if other.install_code == command.install_code:
                self._device.key_hashes[other.id] = link_key_hash(other.install_code)
                self._back_up_han()
            else:
                self._back_up_han(could_not_join=other.id)
        return command.reply()

    def _remove(self, command: han.RemoveFromHan) -> Reply:
        if self._device.key_hashes.pop(command.device_id, None) is None:
            return command.reply(result=HARDWARE_FAULT)
        self._back_up_han()
        return command.reply()

    def _join(self, command: han.Join) -> JoinResult:
        device, (other_id, kind) = self._device, command.other
        if han.METHODS.get((device.kind, kind)) is not command.method:
            return JoinResult.WRONG_METHOD
        if device.device_log.get(other_id, kind) is not kind:
            return JoinResult.INCOMPATIBLE_WITH_EXISTING_ENTRY
        if command.method is han.Method.C and not _is_agreement_certificate_of(other_id, command.certificate):
            return JoinResult.INVALID_OR_MISSING_CERTIFICATE
        if command.method is not han.Method.B and self._premises.on_han(other_id) is None:
            return JoinResult.NO_KEY_AGREEMENT_RESPONSE
        device.device_log[other_id] = kind
        self._back_up_log()
        return JoinResult.SUCCESS

    def _unjoin(self, command: han.Unjoin) -> UnjoinResult:
        """Remove a device from the Device Log, if the Command is the one for its join method.

        A join that took a signature cannot be undone without one.
        """
        device = self._device
        if command.device_id not in device.device_log:
            return UnjoinResult.NOT_IN_DEVICE_LOG
        if (
            han.METHODS.get((device.kind, device.device_log[command.device_id])) is han.Method.B
        ) != command.is_method_b:
            return UnjoinResult.OTHER_FAILURE
        del device.device_log[command.device_id]
        self._back_up_log()
        return UnjoinResult.SUCCESS

    def _back_up_han(self, could_not_join: str | None = None) -> None:
        key_hashes = self._device.key_hashes | ({could_not_join: b""} if could_not_join else {})
        log = han.HanLog(self._device.pan_id, tuple(key_hashes.items()))
        self.backups.append(Alert(AlertCode.HAN_LOG_CHANGED, self._now, han_log=log))

    def _back_up_log(self) -> None:
        if self._device.kind is DeviceKind.GPF:
            entries = tuple(han.LogEntry(*each) for each in self._device.device_log.items())
            self.backups.append(Alert(AlertCode.GPF_LOG_BACKUP, self._now, gpf_log=entries))


def _is_agreement_certificate_of(device_id: str, der: bytes) -> bool:
    try:
        certificate = from_der(der)
    except CertificateError:
        return False
    return device_of(certificate.x509) == device_id and Usage.AGREEMENT in certificate.usage
