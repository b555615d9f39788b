"""The start of a world: every party's keys, and the reference data that does not depend on its homes."""

from datetime import datetime
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from pydantic import BaseModel

from domain.identifiers import CertificateId
from domain.parties import FILE_SIGNERS, MESSAGE_SIGNERS, Party, Role
from sandbox import catalogue
from sandbox.pki import Smki, identity_pem, new_private_key, tls_identity
from schemas.reference import CertifiedProduct, EligibleProduct, GroupProduct, PartyId
from schemas.tables import write_table
from security.certificates import Certificate
from security.custody import PACKAGE_KEY, STORAGE_KEY, SUA_KEY, TLS_KEY, TRANSPORT_KEY, KeyFolder, private_pem
from security.encryption import new_key
from storage.home import Home
from storage.reference import DCO_PACKAGES, DCO_TRANSPORT, S1SP_TLS, S1SP_TRANSPORT
from storage.reference_files import LIST_FILES


def outside_keys(home: Home, holder: str) -> KeyFolder:
    """Of someone who is no party of the DCC's: the SMSO, a supplier, or the SMKI itself."""
    return KeyFolder(home.path / "sandbox" / "keys" / holder)


class Founding:
    def __init__(self, home: Home, folder: Path, smki: Smki, now: datetime) -> None:
        self._home, self._folder, self._smki, self._now = home, folder, smki, now
        for each in ("certificates", "published"):
            (folder / each).mkdir(parents=True, exist_ok=True)

    def authorities(self) -> None:
        for role, signer in ((Role.ROOT, self._smki.root), (Role.ISSUING_AUTHORITY, self._smki.issuer)):
            outside_keys(self._home, "smki").write(f"{role}.pem", identity_pem(signer))
            self.publish_certificate(role, signer.certificate)

    def parties(self) -> None:
        for party, role in sorted({*FILE_SIGNERS.values(), *MESSAGE_SIGNERS.items()}):
            self._enrol(self._home.keys(party), party, catalogue.PARTY_IDS[party], role)
        self._enrol(
            outside_keys(self._home, "smso"), "smso", catalogue.SMSO_ID, MESSAGE_SIGNERS[Party.REQUESTING_PARTY]
        )
        s1sp, dco = self._home.keys(Party.S1SP), self._home.keys(Party.DCO)
        for keys, published in ((s1sp, S1SP_TRANSPORT), (dco, DCO_TRANSPORT)):
            keys.write(STORAGE_KEY, (new_key() + new_key()).hex().encode())
            self._keep_and_publish(keys, TRANSPORT_KEY, rsa.generate_private_key(65537, 2048), published)
        self._keep_and_publish(dco, f"{PACKAGE_KEY}.pem", new_private_key(), DCO_PACKAGES)
        dco.write(f"{SUA_KEY}.pem", private_pem(new_private_key()))
        s1sp.write(TLS_KEY, identity_pem(tls := tls_identity("S1SP", self._now)))
        (self._folder / "published" / f"{S1SP_TLS}.pem").write_bytes(tls.certificate.pem)

    def organisations(self) -> dict[str, tuple[CertificateId, CertificateId]]:
        certificates = {}
        for each in catalogue.ORGANISATIONS:
            role = Role.SUPPLIER if each.role == "supplier" else Role.NETWORK_OPERATOR
            critical = self._enrol(outside_keys(self._home, each.signifier), each.signifier, each.user_id, role)
            other = self._smki.issue(each.user_id, role, self._now, "key_agreement").certificate
            self.publish_certificate(f"{each.signifier}-{role}-key-agreement", other)
            certificates[each.signifier] = critical.id, other.id
        return certificates

    def lists(self) -> None:
        tables: dict[type[BaseModel], bytes] = {
            CertifiedProduct: write_table(CertifiedProduct, catalogue.certified_products()),
            GroupProduct: write_table(GroupProduct, catalogue.group_products()),
            EligibleProduct: write_table(EligibleProduct, list(catalogue.eligible_products())),
            PartyId: write_table(PartyId, [catalogue.DCC, *catalogue.ORGANISATIONS]),
        }
        for model, content in tables.items():
            (self._folder / LIST_FILES[model]).write_bytes(content)

    def publish_certificate(self, name: str, certificate: Certificate) -> None:
        (self._folder / "certificates" / f"{name}.pem").write_bytes(certificate.pem)

    def _enrol(self, keys: KeyFolder, holder: str, entity: str, role: Role) -> Certificate:
        signer = self._smki.issue(entity, role, self._now)
        keys.write(f"{role}.pem", identity_pem(signer))
        self.publish_certificate(f"{holder}-{role}", signer.certificate)
        return signer.certificate

    def _keep_and_publish(
        self, keys: KeyFolder, name: str, key: rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey, published: str
    ) -> None:
        keys.write(name, private_pem(key))
        public = key.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)
        (self._folder / "published" / f"{published}.pem").write_bytes(public)
