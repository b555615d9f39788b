"""The test SMKI's service for Device Certificates."""

from dataclasses import replace
from datetime import datetime

from cryptography import x509

from devices.protocols.gbcs.cells import DEVICE_KEYS, Usage
from domain.parties import Role
from sandbox.smets2.equipping import DEVICE_AUTHORITY
from sandbox.smets2.keys import issued_to
from sandbox.world.bootstrap import outside_keys
from sandbox.world.world import World
from schemas.rpc.smets2_calls import Der, DeviceCertificates, OneDevice
from security.channel import Refused
from security.device_certificates import device_of
from storage.state_folder import write_whole


class DeviceSmki:
    """The emulated service that issues Device Certificates, and finds those that it has issued."""

    def __init__(self, world: World) -> None:
        self._world = world

    def issue(self, request: bytes, now: datetime) -> bytes:
        """Issue and store a certificate for a device's request, or raise Refused. Both are in DER."""
        home, asked = self._world.home, x509.load_der_x509_csr(request)
        if not asked.is_signature_valid or (device_id := device_of(asked)) is None:
            raise Refused("the request is not signed with its own key, or names no device")
        smki = replace(self._world.smki, issuer=outside_keys(home, DEVICE_AUTHORITY).signer(Role.ISSUING_AUTHORITY))
        certificate = smki.certify_device(asked, now)
        [usage] = certificate.usage
        write_whole(issued_to(home, device_id, Usage(usage)), certificate.der)
        return certificate.der

    def certify(self, request: Der, now: datetime) -> Der:
        return Der(octets=self.issue(request.octets, now))

    def find(self, asked: OneDevice, now: datetime) -> DeviceCertificates:
        signing, agreement = (issued_to(self._world.home, asked.device_id, each) for each in DEVICE_KEYS)
        if not (signing.exists() and agreement.exists()):
            raise Refused(f"the SMKI has no certificates of {asked.device_id}")
        return DeviceCertificates(signing=signing.read_bytes(), agreement=agreement.read_bytes())
