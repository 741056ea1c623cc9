import random

import pytest
from google.protobuf.message import DecodeError

from splitwire.payloads.payload import Payload
from splitwire.protos import edge_pb2 as pb
from splitwire.protos.tensors import parse, serialise
from splitwire.stages.specs import TensorSpec

DATA = random.Random(0).randbytes(40_000)
PAYLOAD = Payload(
    "raw", "tensors", (TensorSpec("uint8", (100,)), TensorSpec("int8", (39_900,))), (DATA[:100], DATA[100:])
)


@pytest.mark.parametrize("message", [pb.InferRequest(version="v", cut=300), pb.InferReply(queue_s=0.5)])
def test_a_payload_is_read_where_it_lies_and_protobuf_agrees(message):
    kind, wire = type(message), serialise(message, PAYLOAD)
    received = parse(kind, wire)
    assert received.payload() == PAYLOAD and received.payload().parts[1].obj is wire
    assert kind.FromString(wire).data == DATA and kind.FromString(wire).SerializeToString() == wire


def test_any_bytes_are_read_as_protobuf_reads_them():
    rng, wire = random.Random(1), serialise(pb.InferRequest(version="v", inference_id="one"), PAYLOAD)
    extra = pb.InferRequest(cut=2, data=b"other").SerializeToString()
    cases, refused = [wire + extra, extra + wire, wire + wire, wire[:-1], b"\x80" * 20_000], 0
    for _ in range(2000):
        at = rng.randrange(80)
        cases.append(wire[:at] + rng.randbytes(rng.randrange(3)) + wire[at + rng.randrange(3) :])
    for case in cases:
        try:
            expected = pb.InferRequest.FromString(case)
        except DecodeError:
            refused += 1
            with pytest.raises(DecodeError):
                parse(pb.InferRequest, case)
        else:
            received = parse(pb.InferRequest, case)
            received.message.data = bytes(received.data)
            assert received.message == expected
    assert 100 < refused < 1900
