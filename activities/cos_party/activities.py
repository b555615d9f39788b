"""The CoS Party's checks, and its signature (SRPD 8.1 to 8.3). It trusts the DSP for nothing that it can check."""

from datetime import datetime
from typing import Any

from sqlalchemy import func, select

from activities.common.party import PartyActivities
from activities.duis.request_checks import Rejected, RequestCase, authenticate
from activities.duis.smets2.transform import TransformContext, transform
from devices.protocols.gbcs.codes import DeviceKind
from devices.protocols.gbcs.messages import next_counter
from domain.duis_codes import meanings
from domain.parties import Party, Role
from schemas.duis import requests as duis
from schemas.rpc import smets2_calls
from schemas.rpc.calls import Nothing
from schemas.rpc.smets2_calls import RejectedChange, SignedChange, SignedRequest
from schemas.xml.parsing import XmlError
from security.channel import Handler, Refused
from storage.tables.cos_party import SupplierChange


class _Change(RequestCase):
    """A request for a change of supplier, with the CoS Party's own checks."""

    def check(self) -> None:
        """Make the checks of SRPD 8.1(b). The call that brought the request has been checked in the same way."""
        if not isinstance(self.request.body, duis.ChangeOfSupplier) or self.header.originator not in self.lists.parties:
            raise Refused("it is not a User's request for a change of supplier")
        self._check_users_signature()  # (i), (ii)
        self._check_certificates()
        for certificate in self.certificates.values():
            owner = self.lists.parties.get(certificate.entity or "")
            if owner is None or owner.role != "supplier" or owner.signifier != self.user.signifier:
                raise Refused("a certificate is not the sender's own")  # (iii)
            if not self.is_registered(owner, [self.request.body.import_mpxn]):
                raise Refused("the certificates are not those of the supplier that is registered")  # (iv)


class CosParty(PartyActivities):
    """The party that signs changes of supplier. It has no activities, and needs its key only when it is first asked."""

    party = Party.COS_PARTY

    @property
    def handlers(self) -> list[Handler[Any, Any]]:
        """The calls from the DSP that the CoS Party answers."""
        return [
            Handler(smets2_calls.CHANGE_SUPPLIER, self.change_supplier),
            Handler(smets2_calls.CHANGE_REJECTED, self.note_rejection),
        ]

    def change_supplier(self, asked: SignedRequest, now: datetime) -> SignedChange:
        """Check a supplier's request, and return its Command with the CoS Party's signature. Raises Refused."""
        try:
            request, sender = authenticate(duis.parse_request(asked.xml), self.reference.lists())
            _Change(request, sender, {}, self.reference, now).check()
            signer = self.keys.signer(Role.TRANSITIONAL_COS)
            counter = self._counter_for(request.header, now)
            around = TransformContext(DeviceKind.ESME, now)  # The payload is the same for every kind of device.
            message = transform(request, around, lambda: (signer.entity, counter))
        except XmlError as error:
            raise Refused(str(error)) from error
        except Rejected as rejection:
            raise Refused(meanings(rejection.code)) from rejection
        return SignedChange(pre_command=message.signed(signer.key).encode(), signer=signer.certificate.id)

    def note_rejection(self, rejected: RejectedChange, now: datetime) -> Nothing:
        """Record why the DSP has rejected a Command that we signed."""
        with self.database.write() as session:
            if change := session.get(SupplierChange, rejected.request_id):
                change.rejection = rejected.reason
        return Nothing()

    def _counter_for(self, header: duis.RequestHeader, now: datetime) -> int:
        """Return the counter for a request's Command. A request that comes again gets the same one."""
        with self.database.write() as session:
            if change := session.get(SupplierChange, header.id):
                return change.counter
            last = session.scalar(
                select(func.max(SupplierChange.counter)).where(SupplierChange.device_id == header.target)
            )
            counter = next_counter(last or 0, now)
            session.add(SupplierChange(request_id=header.id, device_id=header.target, counter=counter, signed_at=now))
            return counter
