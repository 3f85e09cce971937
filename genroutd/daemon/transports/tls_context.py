"""A hub's side of TLS, with a key and a certificate that last as long as the process."""

import datetime
import os
import ssl

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

_PEM = serialization.Encoding.PEM


def server_context() -> ssl.SSLContext:
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=hub")
    now, years = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=3650)
    certificate = x509.CertificateBuilder(
        name, name, key.public_key(), x509.random_serial_number(), now - years, now + years
    ).sign(key, hashes.SHA256())
    secret = key.private_bytes(
        _PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    with open(os.memfd_create("certificate"), "wb", buffering=0) as file:  # ssl reads only files.
        file.write(secret + certificate.public_bytes(_PEM))
        context.load_cert_chain(f"/proc/self/fd/{file.fileno()}")
    return context
