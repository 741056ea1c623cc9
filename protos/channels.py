"""Every gRPC channel and server is built here, so that both ends agree on the options."""

import logging
import os
import socket
from concurrent.futures import ThreadPoolExecutor

import grpc

from ..base.errors import InputError
from ..base.stored import PathLike, read_bytes
from .security import Security, is_loopback, split_address

_log = logging.getLogger(__name__)

_KEEPALIVE = [
    # Ping a silent peer, so that a half-open connection ends. The timeout is long because on a slow
    # link the ping queues behind an upload.
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.keepalive_timeout_ms", 20_000),
    ("grpc.http2.ping_timeout_ms", 20_000),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.max_pings_without_data", 0),
]


def resolved(address: str) -> str | None:
    """A gRPC target for the places where the system finds this host now, or None if it finds none.

    gRPC's own resolver knows nothing of mDNS, and so of names such as edge.local, and asks again only every 30 s.
    """
    host, port = split_address(address)
    try:
        found = sorted(
            {str(entry[4][0]) for entry in socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)}, key=_ipv4_first
        )
    except (OSError, UnicodeError):
        return None
    found = [one for one in found if not one.startswith("fe80:")] or found  # those need an interface's name
    if not any(":" in one for one in found):
        return "ipv4:" + ",".join(f"{one}:{port}" for one in found)
    return "ipv6:" + ",".join(f"[{one if ':' in one else f'::ffff:{one}'}]:{port}" for one in found)


def open_channel(address: str, target: str | None, security: Security, reply_bytes: int) -> grpc.Channel:
    """A device's channel to an edge at a `resolved` target, for replies of up to `reply_bytes`."""
    host, _ = split_address(address)
    options: list[tuple[str, object]] = [
        *_KEEPALIVE,
        # The certificate and any proxy must see the name, and not the address that it stands for.
        ("grpc.default_authority", address),
        ("grpc.max_receive_message_length", reply_bytes),
        # By default a channel waits up to two minutes between attempts; a restarted edge is back sooner.
        ("grpc.initial_reconnect_backoff_ms", 100),
        ("grpc.max_reconnect_backoff_ms", 1_000),
        # A new channel must mean a new connection, not the half-open one that another channel shares.
        ("grpc.use_local_subchannel_pool", 1),
        # The device retries by itself, and the link that it measures must not include a web proxy.
        ("grpc.enable_retries", 0),
        ("grpc.enable_http_proxy", 0),
    ]
    if security.uses_tls:
        # gRPC sends this as the TLS server name just as it is, and a proxy that routes by name expects no port.
        options.append(("grpc.ssl_target_name_override", host))
        credentials = grpc.ssl_channel_credentials(
            _pem(security.authority), _pem(security.key), _pem(security.certificate)
        )
        return grpc.secure_channel(target or address, credentials, options)
    if security.token and not (security.insecure or is_loopback(host)):
        raise InputError(f"The token would travel to {host} in plain text. Use TLS (--tls-ca), or pass --insecure.")
    return grpc.insecure_channel(target or address, options)


def bind_server(
    listen: str, security: Security, request_bytes: int, calls: int, threads: ThreadPoolExecutor
) -> tuple[grpc.Server, str]:
    """A server, bound and not yet started, and its address with the real port."""
    check_listen(listen, security)
    options = [
        *_KEEPALIVE,
        # Accept the devices' pings; the default answers them with `too_many_pings`.
        ("grpc.http2.min_ping_interval_without_data_ms", 5_000),
        ("grpc.max_receive_message_length", request_bytes),
        # Otherwise two edges share a port in silence.
        ("grpc.so_reuseport", 0),
    ]
    server = grpc.server(threads, options=options, maximum_concurrent_rpcs=calls)
    try:
        if security.certificate is None or security.key is None:
            port = server.add_insecure_port(listen)
        else:
            pair = (read_bytes(security.key), read_bytes(security.certificate))
            credentials = grpc.ssl_server_credentials(
                [pair], _pem(security.authority), require_client_auth=security.authority is not None
            )
            port = server.add_secure_port(listen, credentials)
    except RuntimeError:
        raise InputError(f"Cannot listen on {listen}. Choose another address with --listen.") from None
    if split_address(listen)[0] == "0.0.0.0" and socket.has_ipv6:
        _log.warning("With 0.0.0.0, gRPC listens on every IPv6 address too. Name one address, or firewall both kinds.")
    return server, f"{listen.rpartition(':')[0]}:{port}"


def check_listen(listen: str, security: Security, flag: str = "--listen") -> None:
    """Refuse an address that is taken or unsafe. Cheap, so it can run before a model loads."""
    host, port = split_address(listen)
    if security.certificate is None:
        if security.uses_tls:
            raise InputError("An edge needs its own certificate for TLS. Give --tls-cert and --tls-key.")
        if not (security.insecure or is_loopback(host)):
            raise InputError(
                f"{flag} {listen} would serve other machines in plain text. Pass --insecure on a network that you trust"
                + (", or give --tls-cert and --tls-key." if flag == "--listen" else ".")
            )
    try:
        socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET).close()
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "Unknown host"
        raise InputError(
            f"Cannot listen on {listen}: {cause}. Choose another address with {flag}, or stop what uses this one."
        ) from None


def _ipv4_first(host: str) -> tuple[bool, str]:
    return ":" in host, host


def _pem(path: PathLike | None) -> bytes | None:
    return None if path is None else read_bytes(path)
