"""TLS, mutual TLS and the token, with real certificates."""

import datetime
import ipaddress
import logging

import grpc
import pytest
import torch
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from runtime_cases import FAST, small_input, small_model, stub

from splitwire.base import InputError
from splitwire.device import Device, EdgeError, Security
from splitwire.edge import EdgeServer
from splitwire.protos import edge_pb2 as pb
from splitwire.protos.security import read_token

X = small_input()
TOKEN = "correct-horse-battery"


def issue(folder, name, signer=None, address="127.0.0.1"):
    """Write NAME.pem and NAME.key. With no signer it is an authority."""
    key, subject = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string(f"CN={name}")
    signer_key, issuer = signer or (key, subject)
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    certificate = (
        x509.CertificateBuilder(issuer, subject, key.public_key(), x509.random_serial_number(), now - day, now + day)
        .add_extension(x509.BasicConstraints(ca=signer is None, path_length=None), critical=True)
        .add_extension(x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(address))]), critical=False)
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


def test_a_certificate_for_another_host_is_refused(security):
    with (
        EdgeServer(small_model(), X, security=security("elsewhere")) as edge,
        pytest.raises(EdgeError, match="mismatch"),
    ):
        answers(edge, security(trusts="ours"))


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
