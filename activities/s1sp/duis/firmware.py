"""Taking a firmware image from the DSP, checking it for each device, and transferring it (SRPD 16.1(e))."""

from datetime import datetime, timedelta

from sqlalchemy import delete

from activities.common.party import PartyActivities
from activities.duis.request_checks import Rejected, RequestCase, authenticate, require
from activities.duis.requests.firmware import UpdateFirmware
from activities.s1sp.duis.request_session import RequestSession, is_ours, keyring_of, signed_by
from activities.s1sp.duis.thresholds import apply_thresholds
from devices.drivers import images
from devices.drivers.dlms import DlmsSession
from devices.drivers.link import DeviceRefusal, Silence
from devices.protocols.objects import ImageStatus
from devices.protocols.ota import OtaImage
from domain.devices import Association
from domain.duis_codes import s1sp_code
from schemas.duis import requests as duis
from schemas.duis.responses import s1sp_alert
from schemas.rpc import calls
from security.certificates import CertificateError
from security.signatures import is_signed
from storage.tables.s1sp import FirmwareImage

SPELL = timedelta(seconds=30)
"""How long one call goes on sending blocks. The hub is then free for other requests."""
_UNDER_WAY = (ImageStatus.INITIATED, ImageStatus.VERIFYING, ImageStatus.NOT_VERIFIED)


class Firmware:
    """The S1SP's answers to the DSP's calls about firmware.

    An image is taken once, whatever the number of its devices, and is kept until the DSP has done with it.
    """

    def __init__(self, station: PartyActivities) -> None:
        self._s1sp = station

    def transfer(self, order: calls.ImageOrder, now: datetime) -> calls.ImageProgress:
        """Check an image for one device, send it for up to `SPELL`, and return the progress."""
        if order.xml:
            self._take(order.request_id, order.xml, now)
        if (held := self._held(order.request_id)) is None:
            return calls.ImageProgress(needs_request=True)
        devices = {each.id: each for each in order.devices}
        try:
            if held.refusal:
                raise Rejected(held.refusal)
            ring = keyring_of(self._s1sp, devices[order.device_id].chf or "")
            if ring is None or not is_ours(ring, order.device_id) or order.device_id not in held.device_list:
                raise Rejected("E19")
            image = OtaImage.decode(held.octets)
            require(self._is_suppliers(image, order, now), "S1FW1")
        except Rejected as rejection:
            alert = s1sp_alert(order.request_id, order.device_id, s1sp_code(rejection.code), now)
            return calls.ImageProgress(is_verified=False, refusal=signed_by(self._s1sp, alert))
        with RequestSession(self._s1sp, ring, devices, order.device_id, now) as request_session:
            return _Transfer(request_session, held.octets, image.hash, order.octets).run()

    def forget(self, done_with: calls.ImageName, now: datetime) -> calls.Nothing:
        """Delete an image that the DSP has done with."""
        with self._s1sp.database.write() as session:
            session.execute(delete(FirmwareImage).where(FirmwareImage.request_id == done_with.request_id))
        return calls.Nothing()

    def _held(self, request_id: str) -> FirmwareImage | None:
        with self._s1sp.database.read() as session:
            return session.get(FirmwareImage, request_id)

    def _take(self, request_id: str, xml: bytes, now: datetime) -> None:
        """Check a request and store its image: 16.1(a) and (b), the Central Products List, and 16.2.

        A refusal is stored too, for the request's other devices.
        """
        s1sp = self._s1sp
        with s1sp.database.turn("images"):
            if self._held(request_id):
                return
            request, signer = authenticate(duis.parse_request(xml), s1sp.reference.lists())
            case, body = RequestCase(request, signer, {}, s1sp.reference, now), request.body
            row = FirmwareImage(request_id=request_id, device_list="", octets=b"")
            try:
                if not isinstance(body, UpdateFirmware) or request.header.id != request_id:
                    raise Rejected("E49")
                case.check()
                apply_thresholds(s1sp, case)
                row.device_list, row.octets = body.device_list, body.octets
            except Rejected as rejection:
                row.refusal = rejection.code
            with s1sp.database.write() as session:
                session.add(row)

    def _is_suppliers(self, image: OtaImage, order: calls.ImageOrder, now: datetime) -> bool:
        """Return whether the image is signed under the supplier's certificate held for the device, and that
        is valid.
        """
        repository = self._s1sp.reference.lists().repository
        certificate = repository.find(order.supplier_certificate) if order.supplier_certificate else None
        if certificate is None:
            return False
        try:
            repository.confirm_validity(certificate, now)
            return is_signed(image.manufacturer_image, image.signature, certificate.public_key)
        except CertificateError:
            return False


class _Transfer:
    """One call's work of sending an image to one device, which lasts for about `SPELL` at most."""

    def __init__(self, request_session: RequestSession, octets: bytes, image_hash: bytes, sent: int | None) -> None:
        self._request_session, self._octets, self._hash, self._sent = request_session, octets, image_hash, sent

    def run(self) -> calls.ImageProgress:
        try:
            is_verified = self._send_and_verify()
            alerts = self._read_alerts()
        except Silence:
            return calls.ImageProgress(octets=self._sent, is_silent=True)
        except DeviceRefusal:
            self._request_session.confirm_not_overtaken()
            return calls.ImageProgress(octets=self._sent, is_verified=False)
        return calls.ImageProgress(octets=self._sent, is_verified=is_verified, device_alerts=alerts)

    def _read_alerts(self) -> tuple[calls.DeviceAlert, ...]:
        """Read the device's new alerts.

        Silence here brings another call, as the supplier is waiting for the alert. A refusal fails nothing.
        """
        try:
            return self._request_session.read_alerts()
        except DeviceRefusal:
            return ()

    def _send_and_verify(self) -> bool | None:
        """Send the rest of the image, and return whether the device verifies it, or None if time runs out first."""
        device = self._request_session.open(Association.FIRMWARE)
        if not self._can_resume(device):
            images.initiate(device, self._hash, len(self._octets))
            self._sent = 0
        for sent in images.send_blocks(device, self._octets):
            self._sent = sent
            if self._request_session.elapsed > SPELL:
                return None
        return images.verify(device)

    def _can_resume(self, device: DlmsSession) -> bool:
        """Return whether the device still has what we have sent of this image.

        After a restore, the image that the device has verified may be a later request's.
        """
        if self._sent is None:
            return False
        status = images.read_status(device)
        if status == ImageStatus.VERIFIED:
            return images.read_held_hash(device) == self._hash
        return status in _UNDER_WAY
