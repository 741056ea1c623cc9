"""A video source's certificate, with real TLS servers that record what reaches them."""

import base64
import datetime
import functools
import http.server
import ipaddress
import itertools
import json
import select
import socket
import socketserver
import ssl
import threading
from contextlib import ExitStack, suppress

import av
import pytest
import torch
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from runtime_cases import free_address
from video_cases import PASSWORD, needs_rtsp, reader, rtsp_server, write_video

from splitwire.base import BadInput, InputError
from splitwire.device import Video
from splitwire.edge import EdgeServer
from splitwire.models.inputs.videos import certificates, video

LOOPBACK = ("localhost", "127.0.0.1", "::1")
BASIC = "Basic " + base64.b64encode(f"viewer:{PASSWORD}".encode()).decode()
FIRST_BYTES = {"https": b"GET ", "rtsps": b"OPTIONS ", "rtmps": b"\x03"}

checks = pytest.mark.skipif(not certificates._ffmpeg_checks(), reason="this build of PyAV refuses --source-ca")


def issue(folder, name, signer=None, hosts=LOOPBACK, days=1):
    """Write NAME.pem and NAME.key. With no signer it signs itself."""
    key = ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name.from_rfc4514_string(f"CN={name}")
    signer_key, issuer = signer or (key, subject)
    names = [x509.DNSName(one) if one[-1].isalpha() else x509.IPAddress(ipaddress.ip_address(one)) for one in hosts]
    ends = datetime.datetime.now(datetime.UTC) + datetime.timedelta(days)
    begins = ends - datetime.timedelta(2)

    certificate = (
        x509.CertificateBuilder(issuer, subject, key.public_key(), x509.random_serial_number(), begins, ends)
        .add_extension(x509.BasicConstraints(ca=name == "authority", path_length=None), critical=True)
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .sign(signer_key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    (folder / f"{name}.pem").write_bytes(certificate.public_bytes(pem))
    (folder / f"{name}.key").write_bytes(private)
    return key, subject


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sources")
    authority = issue(folder, "authority")
    issue(folder, "good", authority)
    issue(folder, "misnamed", authority, ["camera.invalid", "127.0.0.9"])
    issue(folder, "expired", authority, days=-1)
    issue(folder, "own")

    for suffix in ("mp4", "mkv", "ts", "flv"):
        write_video(folder / f"clip.{suffix}", 10)
    return folder


@pytest.fixture
def ca(folder):
    return folder / "authority.pem"


@pytest.fixture(autouse=True)
def no_source_has_been_warned_of():
    video._warn_once.cache_clear()


class Web(http.server.SimpleHTTPRequestHandler):
    """Files behind a password. /to/URL redirects, and /list/URL/a.m3u8 is a playlist of one segment."""

    def do_GET(self):
        self.server.received.append(self.headers["Authorization"])
        if self.path.startswith("/to/"):
            self.reply(302, Location=self.path.removeprefix("/to/"))
        elif self.path.startswith("/list/"):
            segment = self.path.removeprefix("/list/").removesuffix("/a.m3u8")
            self.reply(200, f"#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n{segment}\n#EXT-X-ENDLIST\n".encode())
        elif self.headers["Authorization"] != BASIC:
            self.reply(401, **{"WWW-Authenticate": 'Basic realm="camera"'})
        else:
            super().do_GET()

    def reply(self, code, body=b"", **headers):
        self.send_response(code)
        for name, value in (headers | {"Content-Length": len(body)}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


def record(connection, _address, server, reply=b""):
    """Keep the first bytes that come, and hang up."""
    if data := connection.recv(4096):
        server.received.append(data)
        connection.sendall(reply)


def relay(connection, _address, _server, to):
    with socket.create_connection(to.split(":")) as behind:
        while True:
            for side in select.select([connection, behind], [], [])[0]:
                if not (data := side.recv(1 << 16)):
                    return
                (behind if side is connection else connection).sendall(data)


@pytest.fixture
def serve(folder):
    """Starts a server on loopback with a certificate, or with None for no TLS. That can be changed while it runs."""

    class Server(socketserver.ThreadingTCPServer):
        daemon_threads = True

        def __init__(self, certificate, handler, host):
            self.certificate = certificate
            self.received = []
            self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
            super().__init__(("::1" if ":" in host else "127.0.0.1", 0), handler)
            self.at = f"{host}:{self.server_address[1]}"

        def finish_request(self, connection, address):
            with suppress(OSError), ExitStack() as stack:
                if self.certificate:
                    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
                    context.load_cert_chain(folder / f"{self.certificate}.pem", folder / f"{self.certificate}.key")
                    connection = stack.enter_context(context.wrap_socket(connection, server_side=True))
                super().finish_request(connection, address)

    def start(certificate, handler=None, host="localhost"):
        server = servers.enter_context(Server(certificate, handler or functools.partial(Web, directory=folder), host))
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        servers.callback(server.shutdown)
        return server

    with ExitStack() as servers:
        yield start


def url(server, path="clip.mkv", scheme="https"):
    return f"{scheme}://viewer:{PASSWORD}@{server.at}/{path}"


@checks
@pytest.mark.parametrize("host", ["localhost", "127.0.0.1", "[::1]"])
@pytest.mark.parametrize("scheme", FIRST_BYTES)
def test_nothing_is_sent_unless_the_certificate_and_its_host_are_right(serve, ca, scheme, host):
    for certificate, fault in {"misnamed": "mismatch", "own": "self.signed", "expired": "expired"}.items():
        server = serve(certificate, record, host)
        with pytest.raises(BadInput, match=rf"not trusted \(.*{fault}.*Give --source-ca the authority") as refusal:
            Video(url(server, "live/camera", scheme), source_ca=ca)
        assert server.received == []
        assert PASSWORD not in str(refusal.value)

    server = serve("good", record, host)
    with pytest.raises(BadInput):  # it hangs up
        Video(url(server, "live/camera", scheme), source_ca=ca)
    assert server.received[0].startswith(FIRST_BYTES[scheme])


@checks
@pytest.mark.parametrize("suffix", ["mkv", "ts", "flv", "mp4"])
def test_a_checked_file_gives_its_frames_without_a_warning(serve, ca, caplog, suffix):
    frames = itertools.islice(Video(url(serve("good"), f"clip.{suffix}"), source_ca=ca), 10)
    assert [frame.number for frame in frames] == list(range(10))
    assert caplog.text == ""


@checks
@needs_rtsp
def test_a_camera_is_trusted_by_its_own_certificate(serve, folder):
    address = free_address()
    with rtsp_server(address):
        front = serve("own", functools.partial(relay, to=address))
        for source_ca in (folder / "own.pem", None):
            camera = Video(url(front, "camera", "rtsps"), source_ca=source_ca)
            assert [frame.read().size for frame in itertools.islice(camera, 5)] == [(160, 120)] * 5


@checks
def test_every_connection_is_checked(serve, ca):
    server = serve("good")
    source = Video(url(server), source_ca=ca, timeout_s=0.1)
    assert len(list(source)) == 10

    server.certificate = "own"
    server.received.clear()
    with pytest.raises(BadInput, match=r"Lost https.*not trusted"):
        list(source)
    assert server.received == []


@checks
def test_a_redirect_is_checked_and_may_not_leave_tls(serve, ca):
    first = serve("good")
    assert len(list(Video(url(first, f"to/{url(serve('good'))}"), source_ca=ca))) == 10

    for certificate, scheme, cause in (
        ("misnamed", "https", "where it redirects"),
        ("own", "https", "where it redirects"),
        (None, "http", "away from TLS"),
        (None, "tcp", "away from TLS"),
    ):
        second = serve(certificate)
        with pytest.raises(BadInput, match=cause):
            Video(url(first, f"to/{url(second, scheme=scheme)}"), source_ca=ca)
        assert second.received == []


@checks
@pytest.mark.parametrize(("certificate", "scheme"), [("misnamed", "rtsps"), (None, "rtsp")])
def test_an_rtsp_redirect_is_checked_and_may_not_leave_tls(serve, ca, certificate, scheme):
    second = serve(certificate, record)
    moved = f"RTSP/1.0 302 Moved\r\nCSeq: 1\r\nLocation: {url(second, scheme=scheme)}\r\n\r\n"
    first = serve("good", functools.partial(record, reply=moved.encode()))

    with pytest.raises(BadInput, match="redirects"):
        Video(url(first, scheme="rtsps"), source_ca=ca)
    assert len(first.received) == 1
    assert not any(b"OPTIONS" in data for data in second.received)


@checks
def test_a_playlist_is_refused_before_any_segment_is_fetched(serve, ca):
    segments = serve("own")
    playlist = url(serve("good"), f"list/{url(segments, 'clip.ts')}/a.m3u8")
    with pytest.raises(BadInput, match="cannot check, such as HLS"):
        Video(playlist, source_ca=ca)
    assert segments.received == []

    assert len(list(Video(playlist))) == 10


@checks
def test_the_authorities_of_the_system(serve, ca, monkeypatch):
    server = serve("good")
    with pytest.raises(BadInput, match="not trusted"):
        Video(url(server), source_ca="system")

    monkeypatch.setenv("SSL_CERT_FILE", str(ca))
    assert len(list(Video(url(server), source_ca="system"))) == 10


@pytest.mark.parametrize("scheme", ["http", "rtsp", "rtmp"])
def test_a_url_without_tls_is_refused(serve, ca, scheme):
    server = serve(None, record)
    with pytest.raises(BadInput, match="checks only https, rtsps and rtmps"):
        Video(url(server, scheme=scheme), source_ca=ca)
    assert server.received == []


@pytest.mark.parametrize("build", [{"version": (62, 3, 100)}, {"configuration": "--enable-openssl"}])
def test_a_build_that_may_not_check_is_refused(serve, ca, monkeypatch, build):
    libraries = av._core.library_meta
    monkeypatch.setitem(libraries, "libavformat", libraries["libavformat"] | build)
    server = serve("good")
    with pytest.raises(BadInput, match=r"cannot be relied on.*pip install"):
        Video(url(server), source_ca=ca)
    assert server.received == []


@pytest.mark.parametrize(("name", "cause"), [("absent.pem", "Cannot read"), ("good.key", "holds no certificate")])
def test_a_file_without_authorities_is_refused(serve, folder, name, cause):
    with pytest.raises(InputError, match=cause):
        Video(url(serve("good")), source_ca=folder / name)


def test_an_unchecked_source_works_and_is_warned_of_once(serve, caplog):
    servers = [serve("own"), serve("misnamed")]
    for server in servers * 2:
        source = Video(url(server))
        assert [len(list(source)) for _ in range(2)] == [10, 10]
    assert len(list(Video(url(serve(None), scheme="http")))) == 10

    warned = [message.partition(" is not checked")[0] for message in caplog.messages]
    assert warned == [f"The certificate of https://{server.at}/clip.mkv" for server in servers]
    assert PASSWORD not in caplog.text


@checks
def test_the_command(splitwire, serve, folder, ca):
    good = serve("good")
    impostor = serve("own")
    with EdgeServer(reader(), torch.zeros(1, 3, 16, 16)) as edge:
        device = ("device", "--edge", edge.address, "--engine", "onnx", "--json")
        checked = splitwire(*device, url(impostor), url(good), "--source-ca", ca, ok=False)
        assert impostor.received == []
        unchecked = splitwire(*device, url(impostor))
        needless = splitwire(*device, folder / "clip.mp4", "--source-ca", ca, ok=False)

    for done in (checked, unchecked):
        assert [json.loads(line)["top1"] for line in done.stdout.splitlines()] == list(range(10))
        assert PASSWORD not in done.stdout + done.stderr
    assert "not trusted" in " ".join(checked.stderr.split())
    assert [done.stderr.count("The certificate of") for done in (checked, unchecked)] == [0, 1]
    assert "no INPUT is a URL" in needless.stderr
