"""Flags for reaching an edge, and for being one."""

import functools
from collections.abc import Callable
from typing import Any

import click

from ..protos.security import TOKEN_VARIABLE, Security, read_token

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

DEFAULT_ADDRESS = "127.0.0.1:50051"

edge_option = click.option("--edge", default=DEFAULT_ADDRESS, metavar="HOST:PORT", help="Where the edge listens.")


def with_options(*options: Decorator) -> Decorator:
    """One decorator that adds these options, in this order."""
    return lambda command: functools.reduce(lambda inner, option: option(inner), reversed(options), command)


def security_options(*, server: bool, plain: str | None = None) -> Decorator:
    """Add the TLS and token flags, and pass the command one argument, `security`. `plain` explains --insecure."""
    if server:
        identity, trust = "Serve TLS with this certificate.", "Demand device certificates from this authority."
        plain = plain or "Allow listening beyond loopback without TLS."
    else:
        identity, trust = "This device's certificate, for mutual TLS.", "Use TLS, and trust this authority."
        plain = plain or "Allow sending the token beyond loopback without TLS."
    flags = with_options(
        *([] if server else [click.option("--tls", is_flag=True, help="Use TLS, and trust the public authorities.")]),
        click.option("--tls-ca", "authority", metavar="FILE", help=trust),
        click.option("--tls-cert", "certificate", metavar="FILE", help=identity),
        click.option("--tls-key", "key", metavar="FILE", help="The certificate's private key."),
        click.option("--token-file", metavar="FILE", help=f"The shared token. Or set {TOKEN_VARIABLE}."),
        click.option("--insecure", is_flag=True, help=plain),
    )

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(command)
        def with_security(*, token_file: str | None, tls: bool = False, **options: Any) -> Any:
            given = {name: options.pop(name) for name in ("authority", "certificate", "key", "insecure")}
            return command(security=Security(tls=tls, token=read_token(token_file), **given), **options)

        return flags(with_security)

    return decorate
