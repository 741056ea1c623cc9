"""Small models and a faulty network, for the tests of the edge and the device."""

import socket
import threading
import time
from contextlib import closing, suppress
from itertools import pairwise

import grpc
import torch
from torch import nn

from splitwire.device import Observer
from splitwire.device.transport.client import EdgeClient
from splitwire.policy import Plan
from splitwire.policy.strategies import Policy, RacingRule
from splitwire.protos import edge_pb2 as pb
from splitwire.protos.edge_pb2_grpc import EdgeStub
from splitwire.protos.security import Security

STAGES = 4
FAST = "fixed:mbps=2000"


def small_model(seed=0, width=256):
    """Four dense stages that narrow, so that later cuts are cheaper to send."""
    torch.manual_seed(seed)
    sizes = (width, 128, 64, 32)
    layers = [part for pair in pairwise(sizes) for part in (nn.Linear(*pair), nn.ReLU())]
    return nn.Sequential(*layers, nn.Linear(32, 10)).eval().requires_grad_(False)


def small_input(seed=0, width=256):
    return torch.randn(1, width, generator=torch.Generator().manual_seed(seed))


class SwitchAt(RacingRule, Policy):
    """Sends at once, races up to a cut, and switches there."""

    name = "switch"

    def __init__(self, cut):
        self.cut = cut

    def plan(self, problem, placed=None):
        return Plan(self.name, placed, self, 1, (1,) * (problem.profile.stage_count + 1), (1,) + (0,) * placed, 1, 0, 0)

    def should_send(self, cut, readings):
        return True

    def should_continue(self, cut, readings, upload):
        return cut < self.cut

    def should_switch(self, cut, readings, upload):
        return cut == self.cut


class Audits(Observer):
    """Keeps each audit that a device reports."""

    def __init__(self):
        self.seen = []

    def audited(self, audit):
        self.seen.append(audit)


def until(condition, timeout_s=30):
    """The first true value of `condition()`. The timeout only keeps a broken test from hanging."""
    give_up_at = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < give_up_at, "the condition never came true"
        time.sleep(0.02)
    return value


def status(address, security=None):
    with closing(EdgeClient(address, security or Security())) as client:
        return client.connect()


def stub(address):
    return EdgeStub(grpc.insecure_channel(address))


def infer_request(version, x, *, inference_id="one", device_id="test", **changes):
    """A request for cut 0, built by hand as a client in another language would."""
    header = pb.TensorHeader(dtype="float32", shape=x.shape, size_bytes=x.numel() * 4)
    fields = {"cut": 0, "codec": "raw", "form": "tensors", "tensors": [header], "data": x.numpy().tobytes()}
    caller = pb.Caller(device_id=device_id)
    return pb.InferRequest(caller=caller, inference_id=inference_id, version=version, **fields | changes)


def free_address():
    """A loopback address on which nothing listens."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        return f"127.0.0.1:{server.getsockname()[1]}"


class Proxy:
    """A loopback TCP relay that counts bytes, and can limit their rate, cut connections or silently drop data."""

    def __init__(self, target, rate_bps=None):
        self.target, self.rate_bps = target, rate_bps
        self.up_bytes = self.down_bytes = 0
        self.cut_after_down_bytes = None
        self._sockets, self._frozen = set(), set()
        self._server = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._server.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self):
        for one in list(self._sockets):
            with suppress(OSError):
                one.shutdown(socket.SHUT_RDWR)

    def freeze(self):
        """Leave the present connections half-open. New ones work."""
        self._frozen.update(self._sockets)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()
        self.cut()

    def _accept(self):
        with suppress(OSError):
            while True:
                threading.Thread(target=self._relay, args=(self._server.accept()[0],), daemon=True).start()

    def _relay(self, near):
        host, port = self.target.split(":")
        with near, suppress(OSError), socket.create_connection((host, int(port))) as far:
            for one in (near, far):
                one.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._sockets |= {near, far}
            down = threading.Thread(target=self._pump, args=(far, near, False), daemon=True)
            down.start()
            self._pump(near, far, True)
            down.join()
            self._sockets -= {near, far}

    def _pump(self, source, sink, upward):
        with suppress(OSError):
            while data := source.recv(1 << (13 if self.rate_bps else 16)):
                time.sleep(8 * len(data) / self.rate_bps if self.rate_bps else 0)
                if source in self._frozen:
                    continue
                if upward:
                    self.up_bytes += len(data)
                else:
                    self.down_bytes += len(data)
                    if self.cut_after_down_bytes is not None and self.down_bytes > self.cut_after_down_bytes:
                        self.cut_after_down_bytes = None
                        break
                sink.sendall(data)
        for one in (source, sink):
            with suppress(OSError):
                one.shutdown(socket.SHUT_RDWR)
