"""Carrying out the Countersigned Service Requests that the DSP sends (SRPD 16; TMAD 6.5; MEHRS 2.7.7).

The Commissioning Requests, a change of supplier and the register read have their steps here, and the top-up in
`top_up.py`. Every other request has its own in `activities/duis/requests/`.
"""

from collections.abc import Callable
from contextlib import suppress
from datetime import datetime, timedelta
from functools import cache, partial
from typing import Any

from activities.common.party import PartyActivities
from activities.duis.request_checks import Rejected, RequestCase, authenticate, handler_for, require
from activities.duis.requests import clock
from activities.duis.requests.definition import DeviceRequest, Unsuccessful
from activities.s1sp.duis.request_call import RequestCall
from activities.s1sp.duis.request_session import RequestSession, is_ours, keyring_of, signed_by
from activities.s1sp.duis.thresholds import apply_thresholds
from activities.s1sp.duis.top_up import carry_out_top_up
from activities.s1sp.duis.vending import UtrnVendor
from activities.s1sp.session.keyring import Keyring
from devices.drivers import operations
from devices.drivers.link import DeviceError, DeviceRefusal, Silence
from domain.devices import DeviceType
from domain.duis_codes import s1sp_code
from domain.groups import GROUPS
from schemas.duis import requests as duis
from schemas.duis.handlers import Handlers
from schemas.duis.responses import import_register, s1sp_alert, smets1_response
from schemas.rpc import calls
from schemas.xml.parsing import Element

_CLOCK_SLACK = timedelta(minutes=2)
_Steps = Callable[["RequestService", RequestCall, Any], calls.Served]


class RequestService:
    """The service that checks each request for itself, takes its Equivalent Steps, and signs what comes of them."""

    def __init__(self, station: PartyActivities) -> None:
        self._s1sp = station

    def serve(self, asked: calls.InOrder, now: datetime) -> calls.ServedRequests:
        """Carry out requests in order, and return their results as far as the first unexpected one."""
        results, find_keyring = list[calls.Served](), cache(partial(keyring_of, self._s1sp))
        for each in asked.requests:
            results.append(self._serve(each, find_keyring, now))
            if not results[-1].as_expected:
                break
        return calls.ServedRequests(results=tuple(results))

    def collect_alerts(self, asked: calls.AlertsOf, now: datetime) -> calls.Served:
        """Read a device's event log, and return its new alerts or the code for its silence."""
        devices = {each.id: each for each in asked.devices}
        ring = keyring_of(self._s1sp, devices[asked.device_id].chf or "")
        if ring is None or not is_ours(ring, asked.device_id):
            return calls.Served(silence="E19")
        with RequestSession(self._s1sp, ring, devices, asked.device_id, now) as request_session:
            try:
                request_session.open()
                return calls.Served(device_alerts=request_session.read_alerts())
            except DeviceError:
                return calls.Served(silence=request_session.silence)

    def _serve(
        self, asked: calls.Countersigned, find_keyring: Callable[[str], Keyring | None], now: datetime
    ) -> calls.Served:
        """Check one request and carry it out. One that is rejected gets an S1SP Alert.

        The channel has checked the countersignature and its certificate. The rest of 16.1 is here.
        """
        s1sp = self._s1sp
        request, signer = authenticate(duis.parse_request(asked.xml), s1sp.reference.lists())
        devices = {each.id: each for each in asked.devices}
        case = RequestCase(request, signer, devices, s1sp.reference, now, asked.schedule_id)
        try:
            case.check()
            ring = find_keyring(case.subject.chf or "") if case.subject else None
            if ring is None or not is_ours(ring, case.header.target):
                raise Rejected("E19")
            body = case.body
            if case.is_commissioning:
                _check_commissioning_request(body)
            require(body.due is None or body.due <= now + _CLOCK_SLACK, "E1000")
            steps = RequestService._as_defined if isinstance(body, DeviceRequest) else handler_for(body, _HANDLERS)
            apply_thresholds(s1sp, case)
            with RequestCall(s1sp, ring, case, asked.xml) as call:
                return self._take(steps, call)
        except Rejected as rejection:
            alert = s1sp_alert(case.header.request_id, case.header.target, s1sp_code(rejection.code), now)
            return calls.Served(xml=self._signed(alert))

    def _take(self, steps: _Steps, call: RequestCall) -> calls.Served:
        """Take a request's steps, and turn the device's silence or refusal into a result.

        Any alerts of the device's go with its answer. If they cannot be read now, they go with the next.
        """
        try:
            served = steps(self, call, call.case.body)
        except Silence:
            return calls.Served(silence="E21" if call.may_have_acted else call.silence)
        except DeviceRefusal as refusal:
            call.confirm_not_overtaken()
            if call.may_have_acted:
                return calls.Served(silence="E21")
            content = refusal.content if isinstance(refusal, Unsuccessful) else ()
            served = calls.Served(xml=self._respond(call.case, False, *content))
        with suppress(DeviceError):
            if alerts := call.read_alerts():
                return served.model_copy(update={"device_alerts": alerts})
        return served

    def _as_defined(self, call: RequestCall, body: DeviceRequest) -> calls.Served:
        """Let a request from `activities/duis/requests/` take its own steps."""
        return calls.Served(xml=self._respond(call.case, True, *(body.carry_out(call) or ())))

    def _leave_device_alone(self, call: RequestCall, body: duis.Body) -> calls.Served:
        """Answer with success, and call no device.

        Migrated devices are on their HAN and joined already, so these requests change only the DSP's records.
        """
        on_han = call.ring.kind_of(body.other_device or "") is not None or body.other_device in call.ring.whitelist
        xml = self._respond(call.case, True)
        return calls.Served(xml=xml, on_han=on_han, as_expected=on_han or not body.other_device)

    def _commission(self, call: RequestCall, body: duis.CommissionDevice) -> calls.Served:
        """Commission a meter: set its clock, and begin its UTRN Period if its group has one.

        The Commissioning Party's request calls no meter, as the SMSO has kept its clock until minutes before.
        """
        case, ring = call.case, call.ring
        content = None if case.is_commissioning else clock.synchronise(call, body.tolerance)
        if GROUPS[ring.group].has_utrn_period:
            UtrnVendor(self._s1sp).begin(case.header.target, case.now, ring.smso)
        alerts = self._tell_supplier(case, ring) if case.is_commissioning else {}
        return calls.Served(xml=self._respond(case, True, *(content or ())), alerts=alerts, as_expected=True)

    def _tell_supplier(self, case: RequestCase, ring: Keyring) -> dict[str, bytes]:
        """Make the alert that tells a supplier that its meter is commissioned (TMAD Table 6.5), by User ID."""
        meter = case.subject
        assert meter
        registered = case.reference.registrations([meter.mpxn]).on(meter.mpxn, case.now.date())
        supplier = case.lists.by_signifier.get(registered.supplier) if registered else None
        if not (user_id := meter.supplier_id or (supplier.user_id if supplier else None)):
            return {}
        proxy = [ring.devices[DeviceType.GPF].id] if meter.device_type is DeviceType.GSME else []
        information = ":".join([meter.mpxn or "", ring.chf, *proxy])
        return {user_id: self._signed(s1sp_alert(f"{user_id}:{meter.id}:1", meter.id, "S1MC1", case.now, information))}

    def _read(self, call: RequestCall, body: duis.ReadImportRegisters) -> calls.Served:
        register = import_register(operations.read_energy(call.open()), gas=call.is_gas)
        return calls.Served(xml=self._respond(call.case, True, register))

    def _top_up(self, call: RequestCall, body: duis.TopUp) -> calls.Served:
        return carry_out_top_up(self._s1sp, call, body)

    def _respond(self, case: RequestCase, success: bool, *content: Element) -> bytes:
        return self._signed(smets1_response(case.request, success, case.now, *content))

    def _signed(self, root: Element) -> bytes:
        return signed_by(self._s1sp, root)


_HANDLERS = Handlers[_Steps](
    __name__,
    duis.DEVICE_REQUESTS,
    {
        duis.UpdateHanDeviceLog: RequestService._leave_device_alone,
        duis.Handover: RequestService._leave_device_alone,
        duis.ChangeOfSupplier: RequestService._leave_device_alone,
        duis.CommissionDevice: RequestService._commission,
        duis.JoinCritical: RequestService._leave_device_alone,
        duis.JoinNonCritical: RequestService._leave_device_alone,
        duis.UnjoinCritical: RequestService._leave_device_alone,
        duis.UnjoinNonCritical: RequestService._leave_device_alone,
        duis.TopUp: RequestService._top_up,
        duis.ReadImportRegisters: RequestService._read,
    },
)


def _check_commissioning_request(body: duis.Body) -> None:
    """Make the checks of Table 8.7.3 that are the S1SP's alone (MEHRS 2.7.7)."""
    require(body.due is None, "S1C062198")
    if isinstance(body, duis.UpdateHanDeviceLog):
        require(body.request_type == "Add", "S1C081199")
        require(body.add and not body.add.install_code.strip("0"), "S1C081198")
