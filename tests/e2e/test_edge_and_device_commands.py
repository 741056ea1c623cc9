"""`splitwire edge` and `splitwire device`, as processes."""

import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import torch
from PIL import Image
from runtime_cases import FAST, free_address, status, until
from safetensors.torch import save

from splitwire.device import Device
from splitwire.lab.edge_process import EdgeProcess
from splitwire.models import load_model


@pytest.fixture(scope="module")
def edge():
    with EdgeProcess("--model", "autoencoder", "--weights", "random") as process:
        yield process


def lines(done):
    return [json.loads(line) for line in done.stdout.splitlines()]


def test_json_has_a_line_for_each_inference_and_a_restart_downloads_nothing(splitwire, edge):
    command = ("device", "--edge", edge.address, "--link", "rayleigh:distance=50", "--count", 12, "--json")
    first = splitwire(*command, "--scenario", "paper", "--device-hz", 1e10, "--wait")
    pushed = status(edge.address).pushed_bytes
    second = splitwire(*command, "--scenario", "paper", "--device-hz", 1e10, "--wait")
    keys = {"input", "cut", "placed", "version", "payload_bytes", "latency_s", "predicted_s", "top1"}
    assert len(lines(first)) == 12 and all(line.keys() >= keys for line in lines(first))
    assert [line["cut"] for line in lines(first)] == [line["cut"] for line in lines(second)]
    assert lines(first)[-1]["downloaded_bytes"] > 0 == lines(second)[-1]["downloaded_bytes"]
    assert status(edge.address).pushed_bytes == pushed
    assert "untrained" in first.stderr and "untrained" in edge.errors()


def test_bad_inputs_are_reported_and_the_rest_still_run(splitwire, edge, tmp_path):
    folder = tmp_path / "inputs"
    folder.mkdir()
    (folder / "a broken.jpg").write_bytes(b"not a picture")
    Image.new("RGB", (40, 30), "red").save(folder / "b [bold].PNG")
    np.save(folder / "c.npy", np.zeros((3, 3), np.float32))
    np.save(folder / "d.npy", np.zeros(784))
    done = splitwire("device", "--edge", edge.address, "--cut", 3, folder, "absent.png", ok=False)
    assert [line.split(":")[0] for line in done.stdout.splitlines()] == [f"{folder}/b [bold].PNG", f"{folder}/d.npy"]
    assert done.stdout.count("cut 3") == 2
    for words in ("a broken.jpg", "takes 1x784 float32, not 3x3", "absent.png", "3 of 5 inputs failed"):
        assert words in done.stderr


def test_mistakes_get_a_short_message(splitwire, edge):
    for arguments, words in (
        (("edge", "--model", "alexnett"), "alexnet"),
        (("edge", "--model", "autoencoder", "--listen", edge.address), "already in use"),
        (("edge", "--model", "autoencoder", "--listen", "0.0.0.0:0"), "--insecure"),
        (("edge", "--model", "autoencoder", "--watch"), "--weights FILE"),
        (("edge", "--model", "autoencoder", "--uses", 0), "1 or more"),
        (("device", "--edge", free_address()), "Start `splitwire edge`"),
        (("device", "--edge", edge.address, "--link", "raleigh:distance=5"), "rayleigh"),
        (("device", "--edge", edge.address, "--policy", "racing"), "race"),
        (("device", "--edge", edge.address, "--cut", 3, "--placed", 2), "Raise --placed"),
        (("device", "--edge", edge.address, "--device-hz", 1), "--scenario paper"),
        (("demo", "--link", "fixed:mbps=-1"), "mbps"),
        (("compare", "--link", "real", "--simulate"), "cannot be simulated"),
        (("devise",), "device"),
    ):
        message = splitwire(*arguments, ok=False).stderr
        assert words in message and len(message.splitlines()) <= 5, message


def test_help_does_not_import_torch():
    program = "import sys; from splitwire.cli.main import main; main(['--help'], standalone_mode=False); "
    done = subprocess.run([sys.executable, "-c", program + "print(*sys.modules)"], capture_output=True, text=True)
    assert "demo" in done.stdout and "click" in done.stdout.split() and "torch" not in done.stdout.split()


def test_watch_follows_the_file_and_survives_a_broken_one_then_sigterm_stops_cleanly(tmp_path, plain_processes):
    old, new = (load_model("autoencoder", "random", seed=seed).module for seed in (1, 2))
    weights, x = tmp_path / "weights.safetensors", torch.rand(1, 784)
    weights.write_bytes(save(old.state_dict()))
    with EdgeProcess("--model", "autoencoder", "--weights", weights, "--watch") as edge:
        with Device(edge.address, link=FAST, placed=4) as device:
            version, content = device.version, save(new.state_dict())
            weights.write_bytes(content[: len(content) // 2])
            until(lambda: "Still serving the old version" in edge.errors())
            assert torch.equal(device.infer(x).output, old(x))
            weights.write_bytes(content)
            result = until(lambda: (result := device.infer(x)).version != version and result)
            assert torch.equal(result.output, new(x))
        os.kill(edge.process.pid, signal.SIGTERM)
        assert edge.process.wait(30) == 0 and "Traceback" not in edge.errors()


def test_compare_simulated_and_live(splitwire, edge, tmp_path):
    link = "rayleigh:snr_db=0,bandwidth_mhz=0.2"
    command = ("compare", "--edge", edge.address, "--link", link, "--slowdown", 20, "--json")
    (simulated,) = lines(splitwire(*command, "--simulate", "--count", 300, "--plot", "policies.png"))
    policies = simulated["policies"]
    assert policies.keys() >= {"edge-only", "device-only", "fixed", "once", "optimal", "markov", "race", "clairvoyant"}
    assert np.diff(policies["edge-only"]["mean_s_ci"]) > 0  # the link fades
    assert all(one["p50_s"] <= one["p99_s"] and one["energy_j"] > 0 for one in policies.values())
    assert policies["clairvoyant"]["cost"] == min(one["cost"] for one in policies.values())
    assert (policies["edge-only"]["download_s"], policies["device-only"]["placed"]) == (0, 8)
    assert Image.open(tmp_path / "policies.png").width > 800

    # The paper's processors are modelled, so this gain owes nothing to the speed of the machine.
    paper = ("--link", link, "--scenario", "paper", "--device-hz", 1e11, "--energy-weight", 0)
    pair = ("--policy", "optimal", "--policy", "edge-only")
    (modelled,) = lines(splitwire("compare", "--edge", edge.address, *paper, *pair, "--simulate", "--json"))
    assert modelled["policies"]["optimal"]["mean_s"] < modelled["policies"]["edge-only"]["mean_s"] / 2

    (live,) = lines(splitwire(*command, "--count", 4, "--policy", "edge-only", "--policy", "race"))
    assert list(live["policies"]) == ["edge-only", "race"]
    # The radio's energy follows from the channel alone, so equal energy shows that both met the same one.
    assert live["policies"]["edge-only"]["energy_j"] == pytest.approx(live["simulated"]["edge-only"]["energy_j"])
