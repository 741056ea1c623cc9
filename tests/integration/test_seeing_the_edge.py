"""Status, metrics, structured logs and reflection."""

import json
from urllib.request import ProxyHandler, build_opener

import grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase
from prometheus_client.parser import text_string_to_metric_families
from runtime_cases import FAST

from splitwire.device import Device
from splitwire.lab.edge_process import EdgeProcess


def test_an_edge_shows_what_it_has_done(splitwire):
    with EdgeProcess("--model", "autoencoder", "--metrics", "127.0.0.1:0", "--log-format", "json") as edge:
        with Device(edge.address, link=FAST, placed=2) as device:
            sent_bytes = sum(device.infer(device.synthetic_input(), cut=cut).payload_bytes for cut in (0, 2, 2))
        status = json.loads(splitwire("status", "--edge", edge.address, "--json").stdout)
        assert (status["cut_counts"][:3], status["received_bytes"], status["devices"]) == ([1, 0, 2], sent_bytes, 1)
        assert "2 at cut 2" in splitwire("status", "--edge", edge.address).stdout

        (url,) = (line["url"] for line in map(json.loads, edge.errors().splitlines()) if "url" in line)
        families = text_string_to_metric_families(build_opener(ProxyHandler({})).open(url).read().decode())
        metrics = {(one.name, *one.labels.values()): one.value for family in families for one in family.samples}
        assert metrics["splitwire_inferences_total", "2"] == 2
        assert metrics["splitwire_part_seconds_count", "compute"] == 3
        assert metrics["splitwire_version", status["version"]] == 1

        with grpc.insecure_channel(edge.address) as channel:
            assert "splitwire.v1.Edge" in ProtoReflectionDescriptorDatabase(channel).get_services()
