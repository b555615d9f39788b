"""The DSP. It has no activities: it answers the other parties' calls."""

from datetime import datetime
from typing import Any

from lxml import etree
from sqlalchemy import select
from sqlalchemy.orm import Session

from activities.dsp import inventory
from activities.dsp.checks import Rejected, check_handover, check_sender, require, smets1_device
from activities.station import Station
from domain.parties import MESSAGE_SIGNERS, Party
from schemas import calls, duis
from schemas.xml import XmlError, parse, validate
from security.certificates import CertificateError
from security.channel import Handler, Refused
from security.signatures import SignatureError, Signed, sign, verify
from storage.tables.dsp import InventoryDevice, Message


class Dsp(Station):
    party = Party.DSP

    @property
    def handlers(self) -> list[Handler[Any, Any]]:
        return [
            Handler(calls.IN_INVENTORY, self.in_inventory),
            Handler(calls.ADD_HUB, self.add_hub),
            Handler(calls.DUIS, self.receive),
        ]

    def in_inventory(self, asked: calls.DeviceIds, now: datetime) -> calls.DeviceIds:
        found: list[str] = []
        with self.database.read() as session:
            for start in range(0, len(asked.ids), 5000):
                some = asked.ids[start : start + 5000]
                found += session.scalars(select(InventoryDevice.id).where(InventoryDevice.id.in_(some)))
        return calls.DeviceIds(ids=tuple(found))

    def add_hub(self, hub: calls.NewHub, now: datetime) -> calls.Nothing:
        with self.database.write() as session:
            inventory.add_hub(session, hub, self.reference.lists(), now)
        return calls.Nothing()

    def receive(self, message: calls.DuisMessage, now: datetime) -> calls.DuisMessage:
        """A request that comes again under its RequestID gets its first response again, and changes nothing."""
        lists = self.reference.lists()
        try:
            validate(root := parse(message.xml), duis.XSD)
            if etree.QName(root).localname != "Request":
                raise XmlError("it is not a Request")
            header = duis.RequestHeader.of(root)
            signed = verify(root, lists.repository)
            lists.repository.confirm_validity(signed.certificate, now)
            check_sender(header := duis.RequestHeader.of(signed.root), signed.certificate, lists)
        except XmlError as error:
            raise Refused(str(error)) from error
        except (SignatureError, CertificateError):
            return calls.DuisMessage(xml=self._respond(header, "E100", now))
        except Rejected as rejection:
            return calls.DuisMessage(xml=self._respond(header, rejection.code, now))
        with self.database.write() as session:
            if (logged := session.get(Message, header.request_id)) is None:
                response = self._respond(header, self._process(session, header, signed, now), now)
                logged = Message(request_id=header.request_id, variant=header.variant, received_at=now)
                logged.request, logged.response = message.xml, response
                session.add(logged)
            return calls.DuisMessage(xml=logged.response)

    def _process(self, session: Session, header: duis.RequestHeader, signed: Signed, now: datetime) -> str:
        try:
            body = duis.read_body(signed.root, duis.COMMISSIONING_REQUESTS[header.reference, header.variant])
            self._apply(session, header, body, now)
        except XmlError as error:
            raise Refused(str(error)) from error
        except Rejected as rejection:
            session.expire_all()  # Drops whatever the request had changed.
            return rejection.code
        return duis.SUCCESS

    def _apply(self, session: Session, header: duis.RequestHeader, body: duis.CommissioningBody, now: datetime) -> None:
        if isinstance(body, duis.DevicePrenotification):
            require(header.target == self.keys.signer(MESSAGE_SIGNERS[self.party]).entity, "E19")
            inventory.prenotify(session, body, header.originator, self.reference.lists(), now)
            return
        target = smets1_device(session, header.target, "C4")
        match body:
            case duis.UpdateHanDeviceLog():
                inventory.whitelist(session, body, target, smets1_device(session, body.device_id, "C5"))
            case duis.Handover():
                inventory.hand_over(target, body.role, check_handover(body, target, self.reference, now))
            case duis.CommissionDevice():
                inventory.commission(target)
                try:
                    self.ask(calls.COMMISSION_METER, calls.MeterOfHub(chf=target.chf or "", device_id=target.id), now)
                except Refused as refusal:
                    raise Rejected("E20") from refusal
            case _:
                inventory.join(target, smets1_device(session, body.device_id, "C5"))

    def _respond(self, header: duis.RequestHeader, code: str, now: datetime) -> bytes:
        return sign(duis.write_response(header, code, now), self.keys.signer(MESSAGE_SIGNERS[self.party]))
