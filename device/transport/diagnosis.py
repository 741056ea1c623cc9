"""Explains a failed connection. gRPC calls nearly all of them UNAVAILABLE."""

import os
import socket
import ssl
from importlib import resources

from ...protos.security import Security, split_address

_TIMEOUT_S = 1.5
_HTTP2_PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"


def diagnose(address: str, security: Security, detail: str) -> tuple[str, bool]:
    """The cause and cure for an edge that does not answer, and whether waiting could help."""
    host, port = split_address(address)
    try:
        connection = socket.create_connection((host, port), _TIMEOUT_S)
    except socket.gaierror:
        return f"Cannot find the host {host}. Check --edge.", True
    except OSError as error:
        cause = error.strerror or "no answer"
        return f"Cannot reach an edge at {address}: {cause}. Start `splitwire edge` there, or check --edge.", True
    with connection:
        cause_and_cure = _tls_trouble(connection, host, security)
    if cause_and_cure is not None:
        return f"The edge at {address} {cause_and_cure}", False
    return f"{address} accepts connections but does not answer as an edge ({detail[:120]}). Check --edge.", True


def _tls_trouble(connection: socket.socket, host: str, security: Security) -> str | None:
    """Try a TLS handshake with the device's own credentials, and see how far it gets."""
    context = ssl.create_default_context(cafile=security.authority or _grpc_authorities())
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT  # gRPC is not strict either
    context.set_alpn_protocols(["h2"])
    if security.certificate is not None:
        context.load_cert_chain(security.certificate, security.key)
    needs_tls = "uses TLS and this device does not. Give --tls-ca, or --tls for a public authority."
    try:
        secured = context.wrap_socket(connection, server_hostname=host)
    except ssl.SSLCertVerificationError as error:
        if not security.uses_tls:
            return needs_tls
        return (
            f"has a certificate that this device does not trust ({error.verify_message}). "
            "Give the authority that signed it with --tls-ca, and use a host name that it lists."
        )
    except TimeoutError:
        return None
    except OSError as error:
        if "ALERT" in str(getattr(error, "reason", "")):  # only TLS sends those
            return (
                "speaks TLS, but not in a way that this device can. Give it an RSA, P-256 or P-384 key."
                if security.uses_tls
                else needs_tls
            )
        return (
            "does not speak TLS. Start it with --tls-cert, or drop the TLS flags here." if security.uses_tls else None
        )
    with secured:
        if not security.uses_tls:
            return needs_tls
        try:
            # Under TLS 1.3 a rejected client certificate shows only at the first read.
            secured.sendall(_HTTP2_PREFACE)
            if secured.recv(1):
                return None
        except TimeoutError:
            return None
        except OSError:
            pass
    return "demands a device certificate from an authority that it trusts. Give one with --tls-cert and --tls-key."


def _grpc_authorities() -> str | None:
    """The file that gRPC trusts without --tls-ca. It is not the system's store."""
    own = str(resources.files("grpc") / "_cython" / "_credentials" / "roots.pem")
    return next(filter(os.path.isfile, (os.environ.get("GRPC_DEFAULT_SSL_ROOTS_FILE_PATH", ""), own)), None)
