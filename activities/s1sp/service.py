"""Countersigned Service Requests (SRPD 16; TMAD 6.5; MEHRS 2.7.7)."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime
from functools import cache
from typing import Any

from activities.request_checks import Case, Rejected, authenticate, handler_for, require
from activities.s1sp.keyring import Keyring, unseal
from activities.s1sp.vending import Vending
from activities.s1sp.visit import Visit
from activities.station import Station
from devices.drivers import operations
from devices.drivers.dlms import Session
from devices.drivers.link import DeviceRefusal, Silence
from devices.protocols import objects
from domain.devices import Association, DeviceType, Network
from domain.duis_codes import s1sp_code
from domain.groups import GROUPS, Family
from domain.parties import MESSAGE_SIGNERS
from schemas import calls, duis
from schemas.duis_handlers import Handlers
from schemas.duis_responses import import_register, s1sp_alert, smets1_response
from schemas.xml import Element
from security.signatures import sign
from storage.tables.s1sp import HomeKeys, TopUp

_TURNS = 64


class _Unanswered(Exception):
    def __init__(self, code: str) -> None:
        self.code = code


class Service:
    def __init__(self, station: Station) -> None:
        self._station = station
        self._turns = [threading.Lock() for _ in range(_TURNS)]
        """Two visits to one hub would each spoil the other's invocation counters, and be tried again."""

    def serve(self, asked: calls.InOrder, now: datetime) -> calls.Results:
        results, keyring_of = list[calls.Served](), cache(self._keyring_of)
        for each in asked.requests:
            results.append(self._serve(each, keyring_of, now))
            if not results[-1].as_expected:
                break
        return calls.Results(results=tuple(results))

    def _serve(
        self, asked: calls.Countersigned, keyring_of: Callable[[str], Keyring | None], now: datetime
    ) -> calls.Served:
        """The channel has checked the countersignature and its certificate. The rest of 16.1 is here."""
        station = self._station
        request, signer = authenticate(duis.parse_request(asked.xml), station.reference.lists())
        case = Case(request, signer, {each.id: each for each in asked.devices}, station.reference, now)
        try:
            case.check()
            ring = keyring_of(case.subject.chf or "") if case.subject else None
            if ring is None or not ring.commissioned or ring.kind_of(case.header.target) is None:
                raise Rejected("E19")  # 16.1(c)
            if case.is_commissioning:
                _check_commissioning_request(case.body)
            take_equivalent_steps = handler_for(case.body, _HANDLERS)
            return take_equivalent_steps(self, case, case.body, ring)
        except Rejected as rejection:
            code = rejection.code if rejection.code.startswith("S1") else s1sp_code(rejection.code)
            return calls.Served(xml=self._signed(s1sp_alert(case.header.request_id, case.header.target, code, now)))
        except _Unanswered as silence:
            return calls.Served(silence=silence.code)

    def _keyring_of(self, chf: str) -> Keyring | None:
        with self._station.database.read() as session:
            return unseal(session.get(HomeKeys, chf), self._station.keys.vault)

    def _leave_device_alone(self, case: Case, body: duis.Body, ring: Keyring) -> calls.Served:
        """Migrated devices are on their HAN and joined already, so most requests change only the DSP's records."""
        on_han = ring.kind_of(body.other_device or "") is not None or body.other_device in ring.whitelist
        return calls.Served(xml=self._respond(case, True), on_han=on_han, as_expected=on_han or not body.other_device)

    def _commission(self, case: Case, body: duis.CommissionDevice, ring: Keyring) -> calls.Served:
        if GROUPS[ring.group].has_utrn_period:
            Vending(self._station).begin(case.header.target, case.now, ring.smso)
        alerts = self._tell_supplier(case, ring) if case.is_commissioning else {}
        return calls.Served(xml=self._respond(case, True), alerts=alerts, as_expected=True)

    def _tell_supplier(self, case: Case, ring: Keyring) -> dict[str, bytes]:
        """TMAD Table 6.5."""
        meter = case.subject
        assert meter
        registered = case.reference.registrations([meter.mpxn]).on(meter.mpxn, case.now.date())
        supplier = case.lists.by_signifier.get(registered.supplier) if registered else None
        if not (user_id := meter.supplier_id or (supplier.user_id if supplier else None)):
            return {}
        proxy = [ring.devices[DeviceType.GPF].id] if meter.device_type is DeviceType.GSME else []
        information = ":".join([meter.mpxn or "", ring.chf, *proxy])
        return {user_id: self._signed(s1sp_alert(f"{user_id}:{meter.id}:1", meter.id, "S1MC1", case.now, information))}

    def _read(self, case: Case, body: duis.ReadImportRegisters, ring: Keyring) -> calls.Served:
        is_gas = ring.kind_of(case.header.target) is not DeviceType.ESME
        try:
            with self._meter(case, ring, Association.DATA_COLLECTION) as session:
                value = operations.read_energy(session)
        except DeviceRefusal:
            return calls.Served(xml=self._respond(case, False))
        return calls.Served(xml=self._respond(case, True, import_register(value, gas=is_gas)))

    def _top_up(self, case: Case, body: duis.TopUp, ring: Keyring) -> calls.Served:
        """One request has one UTRN, however often it is tried, and a meter takes a UTRN once."""
        header, database = case.header, self._station.database
        makes, applies = header.command_variant != 1, header.command_variant != 2
        require(not makes or int(body.utrn) <= self._station.policy.largest_top_up, "S1AD1")  # 16.2(a)
        with database.write(header.target) as session:
            if (top_up := session.get(TopUp, header.id)) is None:
                utrn = Vending(self._station).make(session, ring, header.target, int(body.utrn)) if makes else body.utrn
                require(utrn, "S1NK1")
                session.add(top_up := TopUp(request_id=header.id, utrn=utrn, sent=False))
                self._station.journal.add_row(top_up, 0)  # Or after a restore one payment would get a second UTRN.
        alert = (
            self._signed(s1sp_alert(header.request_id, header.target, "S1UT", case.now, utrn=top_up.utrn))
            if makes
            else None
        )
        if not applies:
            return calls.Served(xml=alert)
        if top_up.accepted is None:
            top_up.accepted = self._apply(case, ring, top_up)
            with database.write(header.target) as session:
                stored = session.get_one(TopUp, header.id)
                top_up.accepted = stored.accepted = bool(stored.accepted or top_up.accepted)
        return calls.Served(
            xml=self._respond(case, top_up.accepted), alerts={header.originator: alert} if alert else {}
        )

    def _apply(self, case: Case, ring: Keyring, top_up: TopUp) -> bool:
        try:
            with self._meter(case, ring, Association.MANAGEMENT) as meter:
                with self._station.database.write(case.header.target) as session:
                    stored = session.get_one(TopUp, top_up.request_id)
                    sent_before, stored.sent = stored.sent, True
                self._station.journal.add_row(stored, 1)
                if sent_before and operations.status_of_token(meter, top_up.utrn) == objects.TokenStatus.EXECUTED:
                    return True
                status = operations.enter_token(meter, top_up.utrn, sent_before=sent_before)
                return status == objects.TokenStatus.EXECUTED
        except DeviceRefusal as error:
            if top_up.sent:  # It may have taken the earlier one, so nobody may be told that it has not.
                raise _Unanswered("E21") from error
            return False

    @contextmanager
    def _meter(self, case: Case, ring: Keyring, association: Association) -> Iterator[Session]:
        kind = DeviceType.ESME if ring.kind_of(case.header.target) is DeviceType.ESME else DeviceType.GPF
        family, code = GROUPS[ring.group].family, "E20"
        with self._turns[hash(ring.chf) % _TURNS]:
            visit = Visit(self._station, ring.chf, ring.group, case.now, Network.DCC)
            try:
                visit.connect()
                code = "E21"
                if family is Family.DLMS:
                    yield visit.associate(kind, association)
                elif family is Family.TLS and kind is DeviceType.ESME:
                    yield visit.associate(kind, Association.G)
                else:
                    yield visit.associate_openly(kind)
            except Silence as error:
                raise _Unanswered(code) from error
            except DeviceRefusal:
                visit.save()  # Raises if the cause was that another worker's visit has overtaken this one.
                raise
            finally:
                visit.hang_up()

    def _respond(self, case: Case, success: bool, *content: Element) -> bytes:
        return self._signed(smets1_response(case.request, success, case.now, *content))

    def _signed(self, root: Element) -> bytes:
        return sign(root, self._station.keys.signer(MESSAGE_SIGNERS[self._station.party]))


_HANDLERS = Handlers[Callable[[Service, Case, Any, Keyring], calls.Served]](
    __name__,
    duis.DEVICE_REQUESTS,
    {
        duis.UpdateHanDeviceLog: Service._leave_device_alone,
        duis.Handover: Service._leave_device_alone,
        duis.ChangeOfSupplier: Service._leave_device_alone,
        duis.CommissionDevice: Service._commission,
        duis.JoinCritical: Service._leave_device_alone,
        duis.JoinNonCritical: Service._leave_device_alone,
        duis.UnjoinCritical: Service._leave_device_alone,
        duis.UnjoinNonCritical: Service._leave_device_alone,
        duis.TopUp: Service._top_up,
        duis.ReadImportRegisters: Service._read,
    },
)


def _check_commissioning_request(body: duis.Body) -> None:
    """The rows of Table 8.7.3 that are the S1SP's alone (MEHRS 2.7.7)."""
    require(body.due is None, "S1C062198")
    if isinstance(body, duis.UpdateHanDeviceLog):
        require(body.request_type == "Add", "S1C081199")
        require(body.add and not body.add.install_code.strip("0"), "S1C081198")
