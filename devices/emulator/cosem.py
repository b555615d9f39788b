"""The objects of one emulated device, and who may use each."""

from collections.abc import Callable
from datetime import datetime, timedelta

from cryptography.hazmat.primitives.asymmetric import ec

from devices.emulator import device_objects
from devices.emulator.device_objects import DEVICE_OBJECTS
from devices.emulator.estate import OpenHome
from devices.emulator.meter import Meter
from devices.emulator.meter_objects import METER_OBJECTS, NotDone
from devices.emulator.state import Habit
from devices.protocols import objects, sua
from devices.protocols.axdr import Bits, Data, Enumerated, Type, Typed, expect, fields
from devices.protocols.ciphering import Keys, unwrap_key
from devices.protocols.objects import KeyId, PaymentMode, TokenStatus, Unit
from devices.protocols.octets import ProtocolError
from devices.protocols.utrn import value_of
from devices.protocols.xdlms import AccessResult, Member, Request, Response, Service
from domain.devices import Association, DeviceType
from domain.groups import GROUPS, Family
from domain.identifiers import eui64_to_bytes
from schemas.rpc.calls import SignedPublicKey
from security.signatures import sign_octets

_ACCOUNT_ACTIVE = 2
_SETTINGS = {
    objects.CLOCK_ADJUSTMENT_LIMIT: "clock_adjustment_limit",
    objects.WRITE_PROTECTION: "write_protection",
    objects.FIRMWARE_KEY: "firmware_key",
    objects.VEND_PRICE_CHANGE_LIMIT: "vend_price_change_limit",
}


class NoReply(Exception):
    """The device is to send no answer to this request."""


class Objects:
    """The COSEM objects of one device, with the access rights of one association."""

    def __init__(
        self, site: OpenHome, kind: DeviceType, association: Association, *, authenticated: bool, now: datetime
    ) -> None:
        home = site.home
        self._site, self._home, self._kind, self._now = site, home, kind, now
        self._device = home.devices[kind]
        self._meter = home.devices.get(DeviceType.GSME) if kind is DeviceType.GPF else self._device
        if kind is DeviceType.CHF:
            self._meter = None
        # The hubs of the other two families let nobody but their operator as far as an association.
        guarded_by_hub = GROUPS[home.group].family is not Family.DLMS
        self._may_read = authenticated or guarded_by_hub
        manages = authenticated and association in (Association.MANAGEMENT, Association.G)
        self._may_write = manages or (guarded_by_hub and not self._device.write_protection)
        self._may_change_keys = manages
        self._may_upgrade = self._may_write or (authenticated and association is Association.FIRMWARE)

    def serve(self, request: Request) -> Response:
        try:
            if (request.service, request.member) in DEVICE_OBJECTS:
                return self._serve_as_device(request)
            if (request.service, request.member) in METER_OBJECTS:
                return self._serve_as_meter(request)
            if request.service is Service.GET:
                return self._get(request.member)
            if not self._may_write:
                return Response(AccessResult.DENIED)
            if request.service is Service.SET:
                return self._set(request.member, request.data)
            return self._act(request.member, request.data)
        except (ProtocolError, NotDone):
            return Response(AccessResult.OTHER_REASON)

    def _serve_as_device(self, request: Request) -> Response:
        if not (self._may_read if request.service is Service.GET else self._may_upgrade):
            return Response(AccessResult.DENIED)
        device = self._device if self._kind is DeviceType.CHF else self._meter
        if device is None:
            return Response(AccessResult.UNDEFINED)
        now = Meter(device, self._now).now if self._meter else int(self._now.timestamp())
        unit = device_objects.DeviceAtTime(device, now, self._site.images / device.id)
        return Response(data=DEVICE_OBJECTS[request.service, request.member](unit, request.data))

    def _serve_as_meter(self, request: Request) -> Response:
        if not (self._may_read if request.service is Service.GET else self._may_write):
            return Response(AccessResult.DENIED)
        if self._meter is None:
            return Response(AccessResult.UNDEFINED)
        meter = Meter(self._meter, self._now)
        data = METER_OBJECTS[request.service, request.member](meter, request.data)
        meter.review()
        return Response(data=data)

    def _get(self, attribute: Member) -> Response:
        device, meter = self._device, self._meter
        public: dict[Member, Data] = {
            objects.LOGICAL_DEVICE_NAME: eui64_to_bytes(device.id),
            **{objects.invocation_counter(each): count for each, count in device.client_counters.items()},
        }
        if attribute in public:
            return Response(data=public[attribute])
        private: dict[Member, Data] = {objects.SERIAL_NUMBER: self._serial((meter or device).serial)}
        if self._kind is DeviceType.CHF:
            private[objects.WHITELIST] = self._whitelist()
        if meter:
            mode = PaymentMode.PREPAYMENT if meter.prepayment else PaymentMode.CREDIT
            private[objects.ACCOUNT_MODE] = (Enumerated(mode), Enumerated(_ACCOUNT_ACTIVE))
            private[objects.UTRN_METER_ID] = meter.utrn_meter_id.encode()
            scaler, unit = (0, Unit.WATT_HOUR) if self._kind is DeviceType.ESME else (-3, Unit.CUBIC_METRE)
            private[objects.ENERGY_SCALER_AND_UNIT] = (
                Typed(Type.INTEGER, scaler - meter.extra_digits),
                Enumerated(unit),
            )
            private[objects.LAST_TOKEN] = meter.last_token[0].encode()
            private[objects.LAST_TOKEN_STATUS] = (Enumerated(meter.last_token[1]), Bits())
            private |= {member: getattr(meter, name) for member, name in _SETTINGS.items()}
        if device.secrets.sua:
            shown = device.sua_public_key
            private[objects.SUA_PUBLIC_KEY] = (shown.public_key, shown.signature) if shown else None
        if attribute not in private:
            return Response(AccessResult.UNDEFINED)
        return Response(data=private[attribute]) if self._may_read else Response(AccessResult.DENIED)

    def _serial(self, serial: str) -> Data:
        habits = self._home.faults.habits
        if Habit.NUMERIC_SERIAL in habits and serial.isdigit():
            return int(serial)
        return (
            Typed(Type.UTF8_STRING, f" {serial}  \0\0".encode()) if Habit.PADDED_SERIAL in habits else serial.encode()
        )

    def _whitelist(self) -> Data:
        """Return the CHF Whitelist: each device, and when the hub last heard from it.

        See TMAD 12.12, 13.14, 14.13 and 16.13. The devices keep talking to their hub, unless a fault says not.
        """
        home = self._home
        unlisted = {DeviceType.CHF, DeviceType.GPF, home.faults.not_whitelisted}
        if not GROUPS[home.group].esme_on_whitelist:
            unlisted.add(DeviceType.ESME)
        entries: list[Data] = []
        for kind, device in home.devices.items():
            silence = home.faults.gsme_silent_for if kind is DeviceType.GSME else None
            heard = int((self._now - (silence or timedelta(minutes=1))).timestamp())
            if kind not in unlisted:
                entries.append((eui64_to_bytes(device.id), heard if heard > 0 else None))
        return entries

    def _set(self, attribute: Member, value: Data) -> Response:
        if attribute == objects.OPERATOR_CERTIFICATE and self._kind is DeviceType.CHF and self._home.tls:
            self._home.tls.operator_certificate = expect(value, bytes)
        elif attribute in _SETTINGS and self._meter:
            if type(value) is not type(getattr(self._meter, _SETTINGS[attribute])):
                return Response(AccessResult.TYPE_UNMATCHED)
            setattr(self._meter, _SETTINGS[attribute], value)
        else:
            return Response(AccessResult.UNDEFINED)
        return Response()

    def _act(self, method: Member, argument: Data) -> Response:
        if method == objects.ENTER_TOKEN and self._meter:
            utrn = expect(argument, bytes).decode(errors="replace")
            status = self._enter_token(utrn)
            self._meter.last_token = utrn, status
            return Response(data=(Enumerated(status), Bits()))
        if method == objects.SUA_ROTATE and self._device.secrets.sua:
            return self._change_keys(lambda: self._rotate(expect(argument, bytes)))
        for association in self._device.secrets.associations:
            if method == objects.key_transfer(association):
                if not self._may_change_keys:
                    return Response(AccessResult.DENIED)
                return self._change_keys(lambda: self._transfer(association, argument))  # noqa: B023 - called at once
        return Response(AccessResult.UNDEFINED)

    def _enter_token(self, utrn: str) -> TokenStatus:
        meter = self._meter
        assert meter
        pence = value_of(utrn, meter.secrets.prepayment or b"", meter.utrn_meter_id)
        if pence is None:
            return TokenStatus.AUTHENTICATION_FAILURE
        if utrn in meter.used_utrns or not meter.prepayment:
            return TokenStatus.VALIDATION_FAILURE
        meter.used_utrns.append(utrn)
        if pence:  # A migration's UTRN has no value, and so does not wake the meter.
            working = Meter(meter, self._now)
            meter.balance += pence
            working.has_been_credited(1000 * pence)
        return TokenStatus.EXECUTED

    def _change_keys(self, change: Callable[[], Data]) -> Response:
        device, faults = self._device, self._home.faults
        if faults.key_change_unanswered is self._kind:
            raise NoReply
        before = device.secrets.all
        result = change()
        device.retired_keys += [key for key in before if key not in device.secrets.all]
        device.key_changes += 1
        if faults.key_change_reply_lost is self._kind and device.key_changes == 1:
            raise NoReply
        return Response(data=result)

    def _transfer(self, association: Association, argument: Data) -> None:
        """Replace the keys that a key transfer gives. Every key is unwrapped before any is changed."""
        secrets = self._device.secrets
        pairs = [fields(each, 2) for each in expect(argument, list)]
        new = {expect(which, int): unwrap_key(expect(key, bytes), secrets.master or b"") for which, key in pairs}
        if not new or not new.keys() <= set(KeyId) or any(len(key) != 16 for key in new.values()):
            raise ProtocolError("these are not keys that the device has")
        old = secrets.associations[association]
        secrets.associations[association] = Keys(
            authentication=new.get(KeyId.AUTHENTICATION, old.authentication),
            encryption=new.get(KeyId.ENCRYPTION, old.encryption),
        )
        secrets.master = new.get(KeyId.MASTER, secrets.master)

    def _rotate(self, octets: bytes) -> Data:
        device = self._device
        instruction = sua.Instruction.authenticate(octets, device.secrets.sua or b"")
        used = instruction.nonce in device.used_nonces
        if used or instruction.serial != device.serial or instruction.expires < self._now:
            raise ProtocolError("the code has been used, is for another device, or has expired")
        ephemeral = ec.generate_private_key(ec.SECP256R1())
        permanent = ec.derive_private_key(int.from_bytes(device.permanent_key), ec.SECP256R1())
        device.secrets.sua = sua.agree(ephemeral, instruction.dco_public_key, device.serial)
        device.used_nonces.append(instruction.nonce)
        shown = sua.point(ephemeral)
        device.sua_public_key = SignedPublicKey(public_key=shown, signature=sign_octets(shown, permanent))
        return shown, device.sua_public_key.signature
