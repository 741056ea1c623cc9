"""Seeded fuzzing under a memory cap. Anything but a clean refusal ends it with a traceback.

python tests/fuzz.py [ROUNDS [SEED]]
"""

import json
import logging
import math
import random
import resource
import sys
import tempfile
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import grpc
import psutil
import torch
from camera_cases import EXAMPLE, REUSE, VIDEO, Blocks, allowing, passing
from runtime_cases import FAST, infer_request, small_input, small_model
from torch import nn
from video_cases import write_video

from splitwire.base import InputError
from splitwire.device import Device, Video
from splitwire.device.rungs.frame_requests import FrameCall
from splitwire.edge import EdgeServer
from splitwire.lab.calibration.fitting import fit_basis
from splitwire.models import split
from splitwire.models.answers import kind_of
from splitwire.models.inputs.videos.video import read_of
from splitwire.payloads.codecs import CODECS, codec_named
from splitwire.payloads.codecs.basis import Basis
from splitwire.payloads.codecs.picture import PictureCodec
from splitwire.payloads.delivery import pack_weights, received_weights
from splitwire.payloads.ladders import rung_class_sending
from splitwire.policy.strategies import POLICY_NAMES
from splitwire.protos import edge_pb2 as pb
from splitwire.protos.documents import PLAN, PROBLEM
from splitwire.protos.offer import OFFER
from splitwire.protos.tensors import parse
from splitwire.stages.engines import engine_named
from splitwire.stages.engines.onnx import stage_graphs
from splitwire.stages.specs import TensorSpec
from splitwire.stages.weights import stand_in_tensors

ODD = [0, -1, 1, 2, 7, 2**31, 2**63, -(2**63), 10**30, 1e-300, 1e300, "Infinity", "NaN", "", "../x", None, True, [], {}]
ODD += [[2**20, 2**20], {"value": 10**6}, "from_file.default", "empty.memory_format", "float64"]
CLEAN = {"OK", "INVALID_ARGUMENT", "FAILED_PRECONDITION", "NOT_FOUND", "OUT_OF_RANGE", "RESOURCE_EXHAUSTED"}
HEADROOM_BYTES = 2 << 30


def scramble(rng, data, within=300):
    """Change, drop or insert a few bytes near the start, where the headers are."""
    data = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(min(len(data), within) or 1)
        data[at : at + rng.choice([0, 1, 1, 1, 9])] = rng.randbytes(rng.choice([0, 1, 1, 1, 5]))
    return bytes(data)


def twist(rng, document):
    """A JSON document with one or two values replaced by odd ones."""
    root = json.loads(bytes(document))
    for _ in range(rng.randint(1, 2)):
        places, pending = [], [root]
        for node in pending:
            for key in node if isinstance(node, dict) else range(min(len(node), 6)):
                places.append((node, key))
                pending += [node[key]] if isinstance(node[key], dict | list) else []
        node, key = rng.choice(places)
        node[key] = json.loads(json.dumps(rng.choice(ODD)))
    return json.dumps(root).encode()


def outcome(work, *arguments):
    try:
        work(*arguments)
    except InputError:
        return "refused"
    return "accepted"


def fuzz_stages(rng, rounds, seen):
    layers = (nn.Conv2d(3, 4, 3), nn.BatchNorm2d(4), nn.Upsample(scale_factor=2), nn.MaxPool2d(3), nn.Flatten())
    model = split(nn.Sequential(*layers, nn.Linear(64, 5), nn.Softmax(1)), torch.rand(1, 3, 8, 8))
    manifest, graphs = model.manifest, stage_graphs(model)

    def run(index, program, weights, engine="torch"):
        stage = engine_named(engine).load(
            manifest, index, program, received_weights(bytes(weights), manifest, index)[0]
        )
        stage(stand_in_tensors(manifest.cuts[index]))

    for _ in range(rounds):
        index = rng.randrange(manifest.stage_count)
        program, weights = (
            model.blob(blob.digest) for blob in (manifest.stages[index].program, manifest.stages[index].weights)
        )
        seen["program", outcome(run, index, twist(rng, program), weights)] += 1
        seen["weights", outcome(run, index, program, scramble(rng, weights))] += 1
        packed = pack_weights(model.weights(index), "float16")
        seen["packed weights", outcome(run, index, program, scramble(rng, packed))] += 1
        seen["graph", outcome(run, index, scramble(rng, graphs[index], 10**9), weights, "onnx")] += 1


def fuzz_codecs(rng, rounds, seen):
    maps = torch.randn(9, 1, 4, 8, 8, generator=torch.Generator().manual_seed(0)).cumsum(-1).numpy()
    pixels = (maps[:3, 0].reshape(16, 16, 3) * 9).astype("int8").view("uint8")
    basis = fit_basis(maps, maps[::-1])

    def decode(name, basis, data, array):
        spec = TensorSpec.of(array)
        assert TensorSpec.of(codec_named(name, Basis(basis, [TensorSpec.of(maps[0])])).decode(data, spec)) == spec

    for _ in range(rounds):
        codec = codec_named(rng.choice(list(CODECS)), Basis(basis, [TensorSpec.of(maps[0])]))
        array, encode = (pixels, codec.encode_pixels) if isinstance(codec, PictureCodec) else (maps[0], codec.encode)
        data = bytes(encode(array))
        seen["codecs", outcome(decode, codec.name, basis, scramble(rng, data, rng.choice([20, 10**9])), array)] += 1
        seen["basis", outcome(decode, codec.name, scramble(rng, basis, 10**9), data, array)] += 1


def fuzz_tensors(rng, rounds, seen):
    manifest = split(small_model(), small_input()).manifest

    def decode(request):
        sent = parse(pb.InferRequest, request.SerializeToString()).payload()
        rung_class = rung_class_sending(sent.form)
        rung_class.check(manifest, min(request.cut, manifest.stage_count), sent)
        rung_class.unpack(manifest, sent, None)

    for _ in range(rounds):
        request = infer_request("", small_input(), cut=rng.choice([0, 0, 0, 1, 99]))
        header = request.tensors[0]
        header.shape[rng.randrange(2)] = rng.choice([0, 1, 256, 256, 2**31, 2**63])
        header.dtype = rng.choice(["float32"] * 4 + ["O", "bool", "V1024"])
        header.size_bytes = rng.choice([1024] * 4 + [0, 2**63])
        seen["tensors", outcome(decode, request)] += 1


def fuzz_calls(rng, rounds, seen, edge, device):
    caller, channel = pb.Caller(device_id="fuzz"), grpc.insecure_channel(edge.address)
    offer = edge._service.versions.current.offer("torch", True)[0]
    problem, digest = PROBLEM.dumps(device.problem), OFFER.loads(offer).manifest.stages[0].weights.digest
    infer = infer_request(edge.version, small_input())
    valid = {
        "Describe": pb.DescribeRequest(caller=caller),
        "Plan": pb.PlanRequest(caller=caller, version=edge.version, policy="optimal", problem=problem),
        "Fetch": pb.FetchRequest(version=edge.version, digest=digest, offset=5, size_bytes=99),
        "Infer": infer,
        "Upload": pb.UploadPiece(data=infer.SerializeToString(), last=True),
        "Probe": pb.ProbeRequest(caller=caller),
        "Status": pb.StatusRequest(),
    }
    assert {*valid, "Follow"} == set(pb.DESCRIPTOR.services_by_name["Edge"].methods_by_name)

    def call(name, data):
        path = f"/splitwire.v1.Edge/{name}"
        try:
            if name == "Upload":
                list(channel.stream_stream(path)(iter([data]), timeout=60))
            else:
                channel.unary_unary(path)(data, timeout=60)
        except grpc.RpcError as error:
            # gRPC itself turns away what is not a message at all.
            assert error.code().name in CLEAN or "deserializing" in error.details(), (name, error, data)
            return "refused"
        return "accepted"

    plan = channel.unary_unary("/splitwire.v1.Edge/Plan", None, pb.PlanReply.FromString)
    planned = plan(valid["Plan"].SerializeToString()).plan
    expected = small_model()(small_input())
    for _ in range(rounds):
        honest = [device.submit(small_input(), cut=cut) for cut in range(4)]  # in flight among the damaged calls
        for name, request in valid.items():
            seen[name, call(name, scramble(rng, request.SerializeToString(), 120))] += 1
        policy = rng.choice(POLICY_NAMES)
        odd = pb.PlanRequest(caller=caller, version=edge.version, policy=policy, problem=twist(rng, problem))
        seen["Plan", call("Plan", odd.SerializeToString())] += 1
        seen["offer", outcome(OFFER.loads, twist(rng, offer))] += 1
        seen["plan", outcome(PLAN.loads, twist(rng, planned))] += 1
        assert all(torch.equal(future.result().output, expected) for future in honest)


def fuzz_cameras(rng, rounds, seen, folder):
    """Damaged openings and packets, of each codec, and damaged settings in an offer."""
    model = Blocks()
    with EdgeServer(model, EXAMPLE, calibration=allowing(folder / "blocks.json", model, REUSE, VIDEO)) as edge:
        follow = grpc.insecure_channel(edge.address).stream_stream("/splitwire.v1.Edge/Follow")
        offer = json.loads(edge._service.versions.current.offer("torch", False)[0])
        calls = []
        for codec in ("libx264", "libx265", "mjpeg"):
            video = Video(write_video(folder / f"{codec}.mp4", passing(6), codec=codec))
            sender = FrameCall(SimpleNamespace(caller=lambda: pb.Caller(device_id="fuzz")), None)
            known = OFFER.loads(json.dumps(offer))
            frames = read_of(video, keeps_packets=True)
            calls.append([sender.forwarding(frame, known, kind_of(known.manifest)) for frame in frames])

        def call(wires):
            try:
                replies = list(map(pb.FrameReply.FromString, follow(iter(wires), timeout=60)))
            except grpc.RpcError as error:
                assert error.code().name in CLEAN, (error, wires)
                return "refused"
            is_whole = all(reply.answer or reply.is_still or reply.is_dropped for reply in replies)
            return "accepted" if is_whole else "refused"

        for _ in range(rounds):
            requests = [pb.FrameRequest.FromString(one.SerializeToString()) for one in rng.choice(calls)]
            for request in requests:
                request.threshold = rng.choice([0, 20, 2**32 - 1])
                request.may_drop = rng.random() < 0.3
                request.time_s = rng.choice([0, 1e300, math.nan])
            opening = requests[0].opening
            opening.aspect = rng.choice([0, 0, 0, 8, 1e-300, -1, math.inf, math.nan])
            opening.orientation = rng.choice([0, 1, 6, 8, 1, 99])
            opening.colours[rng.randrange(4)] = rng.choice([2] * 9 + [*range(24), 2**32 - 1])
            if rng.random() < 0.3:
                opening.source_width, opening.source_height = rng.choices([0, 1, 97, 4000, 2**27, 2**32 - 1], k=2)
            wires = [request.SerializeToString() for request in requests]
            at = rng.choice([0, 0, rng.randrange(len(wires))])
            wires[at] = scramble(rng, wires[at], rng.choice([150, 10**9]))
            seen["Follow", call(wires)] += 1

            terms = json.loads(
                twist(rng, json.dumps({key: offer[key] for key in ("sequences", "stream_limits")}).encode())
            )
            seen["settings", outcome(OFFER.loads, json.dumps(offer | terms))] += 1
        assert {call([one.SerializeToString() for one in requests]) for requests in calls} == {"accepted"}


def fuzz_cache(rng, rounds, seen, edge, cache):
    for _ in range(rounds):
        for path in rng.sample(sorted(path for path in Path(cache).rglob("*") if path.is_file()), 3):
            path.write_bytes(rng.choice([scramble(rng, path.read_bytes(), 10**9), b"", rng.randbytes(99)]))
        with Device(edge.address, link=FAST, placed=4, cache=cache) as device:
            futures = [device.submit(small_input(), cut=cut) for cut in (1, 2, 3, 4)]
            assert all(torch.equal(future.result().output, small_model()(small_input())) for future in futures)
            seen["cache", "refused" if device.downloaded_bytes else "accepted"] += 1


if __name__ == "__main__":
    rounds, seed = (*map(int, sys.argv[1:]), *(2000, 0)[len(sys.argv) - 1 :])
    rng, seen = random.Random(seed), Counter()
    logging.getLogger("splitwire").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as cache, EdgeServer(small_model(), small_input(), threads=1) as edge:
        with Device(edge.address, link="rayleigh:snr_db=20,down_mbps=999", placed=4, cache=cache) as device:
            cap_bytes = psutil.Process().memory_info().data + HEADROOM_BYTES
            resource.setrlimit(resource.RLIMIT_DATA, (cap_bytes, cap_bytes))
            fuzz_stages(rng, rounds, seen)
            fuzz_tensors(rng, rounds, seen)
            fuzz_codecs(rng, rounds, seen)
            fuzz_calls(rng, rounds, seen, edge, device)
            with tempfile.TemporaryDirectory() as folder:
                fuzz_cameras(rng, rounds, seen, Path(folder))
        fuzz_cache(rng, rounds // 20, seen, edge, cache)  # this also shows that the edge still serves
    print(json.dumps({" ".join(key): count for key, count in sorted(seen.items())}))
