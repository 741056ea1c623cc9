"""A private Ray on this machine that keeps to itself. Ray has no options for what is overridden here."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from unittest import mock


@contextmanager
def local_ray() -> Iterator[None]:
    """Run a one-node Ray on loopback, with Serve but none of its proxies."""
    # Ray reads these as it is imported, here and in the processes that it starts.
    settings = {
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on any system, this means: loopback only
        "RAY_SERVE_LOG_TO_STDERR": "0",
    }
    with mock.patch.dict(os.environ, settings):
        import ray
        from ray import serve
        from ray._private import node, ray_constants

        # Even with the dashboard and reporting off, Ray's API server asks the cloud metadata addresses where it runs.
        with (
            mock.patch.object(node.Node, "start_api_server"),
            mock.patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False),
        ):
            ray.init(
                address="local",
                include_dashboard=False,
                log_to_driver=False,
                logging_level=logging.WARNING,
                runtime_env={"worker_process_setup_hook": _binding_hook()},
            )
        try:
            serve.start(proxy_location="Disabled")
            yield
        finally:
            ray.shutdown()


def _binding_hook() -> object:
    def bind_narrowly() -> None:
        # Ray Serve would bind every interface, for each replica's own port.
        from ray.serve._private import replica

        add_port = vars(replica)["add_port_to_grpc_server"]
        vars(replica)["add_port_to_grpc_server"] = lambda server, _: add_port(server, "127.0.0.1:0")

    return bind_narrowly
