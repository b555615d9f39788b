"""SMKI Device Certificates, which have no subject and name their device as a hardware module (RFC 4108)."""

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding

from domain.identifiers import eui64_from_bytes, eui64_to_bytes
from security.certificates import Certificate, CertificateError

_HARDWARE_MODULE = x509.ObjectIdentifier("1.3.6.1.5.5.7.8.4")
_BEFORE_THE_ID = bytes.fromhex("3019 060d 2a863a0001848fb90f01020201 0408")
"""The DER that comes before the device ID in a hardware module name.

That name is a SEQUENCE of the type of hardware, 1.2.826.0.1.8641679.1.2.2.1, and eight octets.
"""
_USAGES = (
    *("digital_signature", "content_commitment", "key_encipherment", "data_encipherment", "key_agreement"),
    *("key_cert_sign", "crl_sign", "encipher_only", "decipher_only"),
)


def from_der(der: bytes) -> Certificate:
    """Read a device's or an organisation's certificate from DER.

    Raise CertificateError unless it has a P-256 key and extensions that can be read.
    """
    try:
        certificate = Certificate(x509.load_der_x509_certificate(der))
        _ = certificate.public_key, certificate.usage, certificate.entity, certificate.id
    except CertificateError:
        raise
    except Exception as error:  # `cryptography` reads each part when it is asked for, and has an error for each.
        raise CertificateError("this is not a certificate") from error
    return certificate


def device_of(holder: x509.Certificate | x509.CertificateSigningRequest) -> str | None:
    """Return the ID of the device that a certificate or a signing request names, if it names one."""
    try:
        names = holder.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        return None
    modules = (each.value for each in names.get_values_for_type(x509.OtherName) if each.type_id == _HARDWARE_MODULE)
    return next((eui64_from_bytes(each[-8:]) for each in modules if each[-10:-8] == _BEFORE_THE_ID[-2:]), None)


def key_id(certificate: Certificate) -> bytes:
    """Return the certificate's Subject Key Identifier, or no bytes if it has none."""
    try:
        return certificate.x509.extensions.get_extension_for_class(x509.SubjectKeyIdentifier).value.digest
    except x509.ExtensionNotFound:
        return b""


def signing_request(device_id: str, usage: str, key: ec.EllipticCurvePrivateKey) -> bytes:
    """Return a device's certificate signing request for one of its own keys, in DER."""
    name = x509.OtherName(_HARDWARE_MODULE, _BEFORE_THE_ID + eui64_to_bytes(device_id))
    builder = x509.CertificateSigningRequestBuilder(x509.Name([]))
    builder = builder.add_extension(x509.KeyUsage(**{each: each == usage for each in _USAGES}), critical=True)
    builder = builder.add_extension(x509.SubjectAlternativeName([name]), critical=True)
    return builder.sign(key, hashes.SHA256()).public_bytes(Encoding.DER)
