"""TLS, mutual TLS and the token, with real certificates."""

import datetime
import ipaddress
import logging
import socket
import ssl
from contextlib import suppress
from unittest import mock

import grpc
import pytest
import torch
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from runtime_cases import FAST, small_input, small_model, stub

from splitwire.base import InputError
from splitwire.device import Device, EdgeError, Security
from splitwire.edge import EdgeServer
from splitwire.protos import edge_pb2 as pb
from splitwire.protos.channels import bind_server, open_channel, resolved
from splitwire.protos.security import read_token

X = small_input()
TOKEN = "correct-horse-battery"


def issue(folder, name, signer=None, address="127.0.0.1", key=None):
    """Write NAME.pem and NAME.key. With no signer it is an authority."""
    key, subject = key or ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string(f"CN={name}")
    signer_key, issuer = signer or (key, subject)
    host = x509.DNSName(address) if address[-1].isalpha() else x509.IPAddress(ipaddress.ip_address(address))
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    certificate = (
        x509.CertificateBuilder(issuer, subject, key.public_key(), x509.random_serial_number(), now - day, now + day)
        .add_extension(x509.BasicConstraints(ca=signer is None, path_length=None), critical=True)
        .add_extension(x509.SubjectAlternativeName([host]), critical=False)
        .sign(signer_key, hashes.SHA256())
    )
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    (folder / f"{name}.pem").write_bytes(certificate.public_bytes(pem))
    (folder / f"{name}.key").write_bytes(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain))
    return key, subject


@pytest.fixture(scope="module")
def security(tmp_path_factory):
    folder = tmp_path_factory.mktemp("certificates")
    ours, theirs = issue(folder, "ours"), issue(folder, "theirs")
    for name, signer in (("edge", ours), ("device", ours), ("stranger", theirs)):
        issue(folder, name, signer)
    issue(folder, "elsewhere", ours, "127.0.0.9")
    issue(folder, "named", ours, "edge.local")
    issue(folder, "localhost", ours, "localhost")
    issue(folder, "six", ours, "::1")
    keys = {"ed25519": ed25519.Ed25519PrivateKey.generate(), "rsa": rsa.generate_private_key(65537, 2048)}
    keys |= {f"p{curve.key_size}": ec.generate_private_key(curve) for curve in (ec.SECP384R1(), ec.SECP521R1())}
    for name, key in keys.items():
        issue(folder, name, ours, key=key)

    def make(name=None, trusts=None, key=None, **options):
        identity = {"certificate": folder / f"{name}.pem", "key": folder / f"{key or name}.key"} if name else {}
        return Security(authority=trusts and folder / f"{trusts}.pem", **identity, **options)

    return make


def answers(edge, security):
    with Device(edge.address, link=FAST, placed=2, security=security) as device:
        return torch.equal(device.infer(X, cut=2).output, small_model()(X))


def test_tls_with_a_token(security, caplog):
    caplog.set_level(logging.DEBUG, "splitwire")
    with EdgeServer(small_model(), X, security=security("edge", token=TOKEN)) as edge:
        assert answers(edge, security(trusts="ours", token=TOKEN))
        for wrong, cause in (
            (security(trusts="ours", token="wrong-donkey"), "token is wrong"),
            (security(trusts="ours"), "needs a token"),
            (security(trusts="theirs", token=TOKEN), r"does not trust.*--tls-ca"),
            (security(tls=True, token=TOKEN), "does not trust"),
            (security(token=TOKEN), "uses TLS and this device does not"),
        ):
            with pytest.raises(EdgeError, match=cause) as refusal:
                answers(edge, wrong)
            caplog.handler.stream.write(f"{refusal.value} {wrong!r}")
    assert "UNAUTHENTICATED" in caplog.text and TOKEN not in caplog.text and "donkey" not in caplog.text


def test_mutual_tls(security):
    with EdgeServer(small_model(), X, security=security("edge", trusts="ours")) as edge:
        assert answers(edge, security("device", trusts="ours"))
        for wrong in (security(trusts="ours"), security("stranger", trusts="ours")):
            with pytest.raises(EdgeError, match="demands a device certificate"):
                answers(edge, wrong)
        with pytest.raises(EdgeError, match="uses TLS and this device does not"):
            answers(edge, None)


@pytest.mark.parametrize(("host", "name"), [("localhost", "localhost"), ("127.0.0.1", "edge"), ("[::1]", "six")])
def test_only_a_certificate_for_the_host_is_accepted(security, host, name):
    listen = "[::1]:0" if name == "six" else "127.0.0.1:0"

    def connect(certificate):
        with EdgeServer(small_model(), X, listen=listen, security=security(certificate)) as edge:
            port = edge.address.rpartition(":")[2]
            return answers(mock.Mock(address=f"{host}:{port}"), security(trusts="ours"))

    assert connect(name)
    for other in sorted({"localhost", "edge", "six", "elsewhere"} - {name}):
        with pytest.raises(EdgeError, match="mismatch"):
            connect(other)


@pytest.mark.parametrize(("host", "expected"), [("localhost", "localhost"), ("127.0.0.1", None), ("[::1]", None)])
def test_the_tls_server_name_has_no_port_and_is_never_an_address(security, host, expected):
    names = []
    identity = security("localhost")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(identity.certificate, identity.key)
    context.set_alpn_protocols(["h2"])
    context.sni_callback = lambda _socket, name, _context: names.append(name)

    bound, family = ("::1", socket.AF_INET6) if ":" in host else ("127.0.0.1", socket.AF_INET)
    with socket.create_server((bound, 0), family=family) as listener:
        listener.settimeout(30)
        address = f"{host}:{listener.getsockname()[1]}"
        with open_channel(address, resolved(address), security(trusts="ours"), 1) as channel:
            call = channel.unary_unary("/any/call").future(b"")
            with suppress(ssl.SSLError, ConnectionError):  # the name comes before any refusal
                context.wrap_socket(listener.accept()[0], server_side=True).close()
            call.cancel()
    assert names == [expected]


def test_keys_that_grpc_cannot_use_are_refused_at_the_start(security):
    for name in ("rsa", "p384"):
        with EdgeServer(small_model(), X, security=security(name)) as edge:
            assert answers(edge, security(trusts="ours"))
    for name in ("ed25519", "p521"):
        with pytest.raises(InputError, match="RSA, P-256 or P-384"):
            security(name)


def test_the_diagnosis_trusts_what_grpc_trusts_and_not_the_system(security, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", str(security(trusts="ours").authority))
    with EdgeServer(small_model(), X, security=security("edge")) as edge, pytest.raises(EdgeError, match="not trust"):
        answers(edge, security(tls=True))


@pytest.mark.parametrize("others", [[], ["::1"]])
def test_a_name_that_only_the_system_knows_is_followed_to_a_new_address(security, monkeypatch, others):
    hosts, resolve = ["127.0.0.2"], socket.getaddrinfo

    def with_mdns(host, *arguments, **options):
        names = hosts + others if host == "edge.local" else [host]
        return [entry for name in names for entry in resolve(name, *arguments, **options)]

    monkeypatch.setattr(socket, "getaddrinfo", with_mdns)
    with EdgeServer(small_model(), X, listen="127.0.0.2:0", security=security("named")) as edge:
        port = edge.address.split(":")[1]
        device = Device(f"edge.local:{port}", link=FAST, placed=0, timeout_s=10, security=security(trusts="ours"))
    hosts[0] = "127.0.0.3"
    with device, EdgeServer(small_model(), X, listen=f"127.0.0.3:{port}", security=security("named")):
        assert torch.equal(device.infer(X).output, small_model()(X))


def test_listening_on_every_ipv4_address_says_that_ipv6_comes_too(caplog, monkeypatch):
    monkeypatch.setattr(grpc, "server", lambda *_, **__: mock.Mock(add_insecure_port=lambda _: 1))  # nothing is bound
    bind_server("0.0.0.0:0", Security(insecure=True), 1, 1, None)
    assert "every IPv6 address" in caplog.text


def test_every_call_needs_the_token(security):
    with EdgeServer(small_model(), X, security=Security(token=TOKEN)) as edge:
        calls = stub(edge.address)
        for method in pb.DESCRIPTOR.services_by_name["Edge"].methods:
            request = getattr(pb, method.input_type.name)()
            with pytest.raises(grpc.RpcError) as refusal:
                call = getattr(calls, method.name)
                list(call(iter([request]))) if method.client_streaming else call(request)
            assert refusal.value.code() == grpc.StatusCode.UNAUTHENTICATED, method.name
        with pytest.raises(EdgeError, match="does not speak TLS"):
            answers(edge, security(trusts="ours", token=TOKEN))


def test_bad_credentials_are_refused_before_any_connection(security, tmp_path):
    with pytest.raises(InputError, match="not a certificate and its key"):
        security("edge", key="device")
    with pytest.raises(InputError, match="Cannot read"):
        security(trusts="absent")
    with pytest.raises(InputError, match="go together"):
        Security(certificate="edge.pem")
    with pytest.raises(InputError, match="own certificate"):
        EdgeServer(small_model(), X, security=security(trusts="ours"))


def test_a_token_is_not_sent_beyond_loopback_in_plain_text(monkeypatch):
    monkeypatch.setattr(grpc, "insecure_channel", lambda *_: pytest.fail("a channel was opened"))
    with pytest.raises(InputError, match=r"plain text.*--insecure"):
        Device("edge.invalid:50051", security=Security(token=TOKEN))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_token_file_reads_as_editors_save_it(tmp_path, monkeypatch, encoding):
    monkeypatch.setenv("SPLITWIRE_TOKEN", "from-the-environment")
    (tmp_path / "token").write_bytes(f"{TOKEN}\r\n".encode(encoding))
    assert (read_token(tmp_path / "token"), read_token(None)) == (TOKEN, "from-the-environment")
