"""Certificates in PEM files, including those that `openssl req` will not make, such as expired ones."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

LOOPBACK = x509.IPAddress(ip_address("127.0.0.1"))


@dataclass
class Certificate:
    file: Path
    key_file: Path
    subject: x509.Name
    key: ec.EllipticCurvePrivateKey

    @property
    def trusted(self):
        """The keys of a server that trusts it."""
        return {"ca_file": str(self.file)}

    @property
    def shown(self):
        """The keys of a server that shows it."""
        return {"cert_file": str(self.file), "key_file": str(self.key_file)}


def certify(folder, name, issuer=None, is_ca=False, host=LOOPBACK, expired=False):
    """Self-signed without an `issuer`, and with no subjectAltName without a `host`."""
    key = ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    end = datetime.now(UTC) + timedelta(days=-2 if expired else 2)
    builder = x509.CertificateBuilder(
        issuer_name=issuer.subject if issuer else subject,
        subject_name=subject,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
    )
    builder = builder.not_valid_before(end - timedelta(days=4)).not_valid_after(end)
    builder = builder.add_extension(x509.BasicConstraints(is_ca, None), critical=True)
    if host:
        builder = builder.add_extension(x509.SubjectAlternativeName([host]), critical=False)
    made = Certificate(folder / f"{name}.crt", folder / f"{name}.key", subject, key)
    signed = builder.sign(issuer.key if issuer else key, hashes.SHA256())
    made.file.write_bytes(signed.public_bytes(Encoding.PEM))
    made.key_file.write_bytes(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
    return made


def bundle(file, *parts):
    """Joins PEM files, and gives the path of the result."""
    file.write_text("".join(part.read_text() for part in parts))
    return str(file)
