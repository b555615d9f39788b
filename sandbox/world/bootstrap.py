"""The start of a world: every party's keys, and the reference data that does not depend on its homes."""

from datetime import datetime
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from pydantic import BaseModel

from domain.identifiers import CertificateId
from domain.parties import FILE_SIGNERS, MESSAGE_SIGNERS, Party, Role, label_of
from sandbox.world import catalogue
from sandbox.world.pki import Smki, identity_pem, new_officer, new_private_key, tls_identity
from schemas.tabular.tables import write_table
from schemas.user_files.reference import (
    CertifiedProduct,
    Coverage,
    DistributorCertificates,
    EligibleProduct,
    GroupProduct,
    PartyId,
)
from security.certificates import Certificate
from security.custody import PACKAGE_KEY, STORAGE_KEY, SUA_KEY, TLS_KEY, TRANSPORT_KEY, KeyFolder, private_pem
from security.encryption import new_key
from storage.reference import DCO_PACKAGES, tls_name, transport_name
from storage.reference_files import LIST_FILES
from storage.state_folder import StateFolder, SupplierFolder
from storage.wan_matrix import WAN_MATRIX_FILE

IKI_KEY = "iki.pem"


def outside_keys(home: StateFolder, holder: str) -> KeyFolder:
    """Return the key folder of someone who is no party of the DCC's: the SMSO, a supplier, or the SMKI itself."""
    return KeyFolder(home.path / "sandbox" / "keys" / holder)


class Bootstrap:
    """The writer of a new world's keys, and of its reference data files in `folder`."""

    def __init__(
        self, home: StateFolder, folder: Path, smki: Smki, now: datetime, supplier: PartyId | None = None
    ) -> None:
        """Make the folders. `supplier` is one that the world must have, whether or not the catalogue has it."""
        self._home, self._folder, self._smki, self._now = home, folder, smki, now
        self._organisations = list(catalogue.ORGANISATIONS)
        if supplier and supplier not in self._organisations:
            self._organisations.append(supplier)
        for each in ("certificates", "published", "iki"):
            (folder / each).mkdir(parents=True, exist_ok=True)

    def authorities(self) -> None:
        """Store the keys of the SMKI's root and issuing authority, and publish their certificates."""
        for role, signer in ((Role.ROOT, self._smki.root), (Role.ISSUING_AUTHORITY, self._smki.issuer)):
            outside_keys(self._home, "smki").write(f"{role}.pem", identity_pem(signer))
            self.publish_certificate(role, signer.certificate)

    def parties(self) -> None:
        """Make each party's keys and the SMSO's, and publish their certificates and public keys."""
        policy = self._home.settings.policy
        for party, role in sorted({*FILE_SIGNERS.values(), *MESSAGE_SIGNERS.items()}):
            ids = catalogue.s1sp_ids(policy.s1sps) if party is Party.S1SP else {str(party): catalogue.PARTY_IDS[party]}
            for name, entity in ids.items():
                self._enrol(self._home.keys(name), name, entity, role)
        self._enrol(
            outside_keys(self._home, "smso"), "smso", catalogue.SMSO_ID, MESSAGE_SIGNERS[Party.REQUESTING_PARTY]
        )
        for name in policy.names_of(Party.S1SP, Party.DCO):
            keys = self._home.keys(name)
            if keys.outside_storage_key is None:
                keys.write(STORAGE_KEY, (new_key() + new_key()).hex().encode())
            self._keep_and_publish(keys, TRANSPORT_KEY, rsa.generate_private_key(65537, 2048), transport_name(name))
        dco = self._home.keys(Party.DCO)
        self._keep_and_publish(dco, f"{PACKAGE_KEY}.pem", new_private_key(), DCO_PACKAGES)
        dco.write(f"{SUA_KEY}.pem", private_pem(new_private_key()))
        for name in policy.s1sps:
            tls = tls_identity(label_of(name), self._now)
            self._home.keys(name).write(TLS_KEY, identity_pem(tls))
            (self._folder / "published" / f"{tls_name(name)}.pem").write_bytes(tls.certificate.pem)

    def organisations(self) -> dict[str, tuple[CertificateId, CertificateId]]:
        """Make the suppliers' and network operators' keys. Return each one's two certificate IDs, by Signifier."""
        certificates = {}
        for each in self._organisations:
            role = Role.SUPPLIER if each.role == "supplier" else Role.NETWORK_OPERATOR
            critical = self._enrol(outside_keys(self._home, each.signifier), each.signifier, each.user_id, role)
            other = self._smki.issue(each.user_id, role, self._now, "key_agreement").certificate
            self.publish_certificate(f"{each.signifier}-{role}-key-agreement", other)
            certificates[each.signifier] = critical.id, other.id
            if role is Role.SUPPLIER:
                self._appoint_officer(each.signifier)
        critical_id, other_id = certificates[catalogue.DISTRIBUTOR.signifier]
        defaults = DistributorCertificates(
            signifier=catalogue.DISTRIBUTOR.signifier,
            critical_serial=critical_id.serial,
            critical_issuer=critical_id.issuer,
            non_critical_serial=other_id.serial,
            non_critical_issuer=other_id.issuer,
        )
        (self._folder / LIST_FILES[DistributorCertificates]).write_bytes(
            write_table(DistributorCertificates, [defaults])
        )
        return certificates

    def lists(self) -> None:
        """Write the product lists, the list of parties and the WAN Matrix."""
        tables: dict[type[BaseModel], bytes] = {
            CertifiedProduct: write_table(CertifiedProduct, catalogue.certified_products()),
            GroupProduct: write_table(GroupProduct, catalogue.group_products()),
            EligibleProduct: write_table(EligibleProduct, list(catalogue.eligible_products())),
            PartyId: write_table(PartyId, self._organisations),
        }
        for model, content in tables.items():
            (self._folder / LIST_FILES[model]).write_bytes(content)
        (self._folder / WAN_MATRIX_FILE).write_bytes(write_table(Coverage, catalogue.wan_matrix()))

    def publish_certificate(self, name: str, certificate: Certificate) -> None:
        (self._folder / "certificates" / f"{name}.pem").write_bytes(certificate.pem)

    def _appoint_officer(self, supplier: str) -> None:
        officer = new_officer(supplier, self._now)
        outside_keys(self._home, supplier).write(IKI_KEY, private_pem(officer.key) + officer.certificate.pem)
        (self._folder / "iki" / f"{supplier}.pem").write_bytes(officer.certificate.pem)
        for folder in SupplierFolder:
            self._home.supplier_folder(supplier, folder).mkdir(parents=True, exist_ok=True)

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
