"""A private certificate authority, and the server's certificate from it. All values are PEM."""

import ipaddress
import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

_LIFE = timedelta(days=20 * 365)
# A board with no clock starts in the past. It must get far enough for the server to say so.
_VALID_FROM = datetime(1970, 1, 1, tzinfo=UTC)
_PEM = serialization.Encoding.PEM


def new_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def new_authority() -> bytes:
    """The authority's key and certificate."""
    key = new_key()
    name = _name(f"mecfl authority {x509.random_serial_number() % 16**8:08x}")
    signs_only = x509.KeyUsage(False, False, False, False, False, True, True, False, False)
    certificate = (
        _draft(name, key, name, key)
        .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        .add_extension(signs_only, critical=True)
    )
    return _key_pem(key) + certificate.sign(key, hashes.SHA256()).public_bytes(_PEM)


def new_identity(authority: bytes, hosts: Iterable[str]) -> bytes:
    """A server's key, and a certificate for these names and addresses."""
    signer = serialization.load_pem_private_key(authority, None)
    assert isinstance(signer, ec.EllipticCurvePrivateKey)
    key, issuer = new_key(), x509.load_pem_x509_certificate(authority).subject
    certificate = (
        _draft(_name("mecfl server"), key, issuer, signer)
        .add_extension(x509.SubjectAlternativeName(map(_subject, sorted(hosts))), critical=False)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
    )
    return _key_pem(key) + certificate.sign(signer, hashes.SHA256()).public_bytes(_PEM)


def public_part(pem: bytes) -> str:
    return x509.load_pem_x509_certificate(pem).public_bytes(_PEM).decode()


def hosts_of(identity: bytes) -> set[str]:
    extensions = x509.load_pem_x509_certificate(identity).extensions
    names = extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    return {str(name.value) for name in names}


def is_host(text: str) -> bool:
    if ":" in text:
        return isinstance(_subject(text), x509.IPAddress)
    return bool(re.fullmatch(r"[A-Za-z0-9_.-]{1,253}", text))


def _subject(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host.encode("ascii", "replace").decode())


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)])


def _draft(
    subject: x509.Name,
    key: ec.EllipticCurvePrivateKey,
    issuer: x509.Name,
    signer: ec.EllipticCurvePrivateKey,
) -> x509.CertificateBuilder:
    return (
        x509.CertificateBuilder(issuer, subject, key.public_key(), x509.random_serial_number())
        .not_valid_before(_VALID_FROM)
        .not_valid_after(datetime.now(UTC) + _LIFE)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), critical=False
        )
    )


def _key_pem(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
