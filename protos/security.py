"""Who may talk to whom: TLS, mutual TLS and a bearer token."""

import base64
import ipaddress
import os
import re
import ssl
from dataclasses import dataclass, field

from ..base.errors import InputError
from ..base.stored import PathLike, read_bytes
from ..base.text import read_unicode

TOKEN_VARIABLE = "SPLITWIRE_TOKEN"

# How a certificate names its own key's algorithm, in DER: RSA, or an elliptic curve that is P-256 or P-384.
_USABLE_KEYS = ("06092a864886f70d010101", "06072a8648ce3d020106082a8648ce3d030107", "06072a8648ce3d020106052b81040022")


@dataclass(frozen=True, kw_only=True)
class Security:
    """One end's credentials. The files are PEM.

    Attributes:
        certificate: This end's certificate chain. It turns TLS on at an edge, and identifies a device.
        key: The certificate's private key.
        authority: Whom this end trusts. It turns TLS on at a device; an edge then demands device certificates.
        tls: On a device, use TLS with the public authorities.
        token: A shared secret that the edge demands with every call.
        insecure: Allow plain text beyond loopback: an edge may listen there, and a device may send its token.
    """

    certificate: PathLike | None = None
    key: PathLike | None = None
    authority: PathLike | None = None
    tls: bool = False
    token: str | None = field(default=None, repr=False)
    insecure: bool = False

    def __post_init__(self) -> None:
        if (self.certificate is None) != (self.key is None):
            raise InputError("A certificate and its key go together. Give both --tls-cert and --tls-key.")
        if self.token is not None and not re.fullmatch(r"[!-~]{1,4096}", self.token):
            raise InputError("The token is empty, or holds spaces or non-ASCII text. Use one line of printable ASCII.")
        self._check_files()

    @property
    def uses_tls(self) -> bool:
        """Whether anything here asks for TLS."""
        return self.tls or self.certificate is not None or self.authority is not None

    def _check_files(self) -> None:
        # gRPC reports a bad file only as a failure to bind or connect, so read them here first.
        if self.authority is not None:
            read_bytes(self.authority)
            try:
                ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(self.authority)
            except ssl.SSLError:
                raise InputError(f"{self.authority} holds no certificate. Give the authority's PEM file.") from None
        if self.certificate is not None and self.key is not None:
            read_bytes(self.certificate)
            read_bytes(self.key)
            try:
                ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_cert_chain(self.certificate, self.key, password="")
            except ssl.SSLError:
                raise InputError(
                    f"{self.certificate} and {self.key} are not a certificate and its key. "
                    "Give matching PEM files, the key without a passphrase."
                ) from None
            if not _has_usable_key(read_bytes(self.certificate)):
                raise InputError(
                    f"{self.certificate} has a kind of key that gRPC's TLS cannot use, such as Ed25519 or P-521. "
                    "Make one with an RSA, P-256 or P-384 key."
                )


def read_token(path: PathLike | None, variable: str = TOKEN_VARIABLE) -> str | None:
    """The token in a file, or else in the environment. Never a flag, since other users can list those."""
    if path is None:
        return os.environ.get(variable, "").strip() or None
    return read_unicode(path).strip()


def split_address(address: str) -> tuple[str, int]:
    """The host and port of HOST:PORT or [IPV6]:PORT."""
    match = re.fullmatch(r"(?:\[([0-9a-fA-F:.]+)\]|([\w.-]+)):([0-9]{1,5})", address)
    if not match or int(match[3]) > 65535:
        raise InputError(f"{address!r} is not an address. Write HOST:PORT, such as 127.0.0.1:50051.")
    return match[1] or match[2], int(match[3])


def is_loopback(host: str) -> bool:
    """Whether only this machine can reach `host`."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _has_usable_key(chain: bytes) -> bool:
    first = re.search(rb"-----BEGIN [A-Z ]*CERTIFICATE-----(.*?)-----END", chain, re.DOTALL)
    return first is None or any(bytes.fromhex(name) in base64.b64decode(first[1]) for name in _USABLE_KEYS)
