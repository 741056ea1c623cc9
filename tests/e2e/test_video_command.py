import json
import signal
import subprocess
import sys

import av
import pytest
import torch
from camera_cases import slow_down_edges
from PIL import Image
from runtime_cases import free_address
from video_cases import (
    PASSWORD,
    STEP,
    grey_frame,
    mjpeg_reply,
    needs_rtsp,
    reader,
    rtsp_server,
    web_camera,
    write_video,
)

from splitwire.edge import EdgeServer
from splitwire.models import Preprocessing


@pytest.fixture(scope="module")
def at():
    with EdgeServer(reader(), torch.zeros(1, 3, 16, 16)) as edge:
        yield "--edge", edge.address, "--engine", "onnx"


def frames_in(path):
    with av.open(str(path)) as container:
        return [frame.time for frame in container.decode(video=0)]


def test_videos_are_answered_saved_and_reported(splitwire, at, tmp_path):
    clip, broken = write_video(tmp_path / "clip.mp4", 10), tmp_path / "broken.mp4"
    broken.write_text("no video")
    done = splitwire(
        "device", clip, broken, clip, *at, "--count", 15, "--json", "--save", "out", "--log", "run.jsonl", ok=False
    )
    lines = [json.loads(line) for line in done.stdout.splitlines()]
    assert [line["frame"] for line in lines] == [line["top1"] for line in lines] == [*range(10), *range(4)]
    assert "10 frames answered, 0 dropped" in done.stderr and "1 of 15 inputs failed" in done.stderr
    assert frames_in(tmp_path / "out" / "clip.mp4") == pytest.approx([number / 25 for number in range(10)])
    assert len(frames_in(tmp_path / "out" / "clip-2.mp4")) == 4
    report = json.loads(splitwire("report", "run.jsonl", "--json").stdout)
    assert report["stream"]["answered"] == 14 and "Frame by frame" in (tmp_path / report["page"]).read_text()


def test_a_file_played_live_drops_frames_and_prints_no_line_for_each(splitwire, at, tmp_path):
    clip = write_video(tmp_path / "clip.mp4", 50, rate=50)
    options = ("--live", "--link", "fixed:mbps=0.05,down_mbps=99", "--placed", 0, "--log", "run.jsonl")
    done = splitwire("device", clip, *at, *options)
    plan, *_, last = map(json.loads, (tmp_path / "run.jsonl").read_text().splitlines())
    assert (plan["policy"], last["frame"], done.stdout) == ("throughput", 49, "") and last["dropped"] > 0
    assert f"{50 - last['dropped']} frames answered, {last['dropped']} dropped" in done.stderr


def test_a_frame_that_the_edge_drops_is_not_saved_with_anothers_answer(splitwire, at, tmp_path, monkeypatch):
    slow_down_edges(monkeypatch, 0.15)
    clip = write_video(tmp_path / "clip.mp4", 50, rate=50)
    done = splitwire("device", clip, *at, "--live", "--placed", 0, "--json", "--save", "out")
    lines = [json.loads(line) for line in done.stdout.splitlines()]
    assert "packets" in {line["way"] for line in lines} and lines[-1]["dropped"] == 50 - len(lines) > 0
    assert len(frames_in(tmp_path / "out" / "clip.mp4")) == len(lines)


@needs_rtsp
def test_ctrl_c_ends_a_camera_with_a_summary_and_a_playable_video_and_no_password(at, tmp_path):
    with rtsp_server(address := free_address()):
        url = f"rtsp://viewer:{PASSWORD}@{address}/camera"
        command = [sys.executable, "-m", "splitwire.cli", "device", url, *at, "--json", "--save", ".", "--log", "log"]
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, cwd=tmp_path
        ) as device:
            lines = [device.stdout.readline() for _ in range(10)]
            device.send_signal(signal.SIGINT)
            rest, errors = device.communicate(timeout=30)
    assert device.returncode == 130 and "frames answered" in errors and "Traceback" not in errors
    assert len(frames_in(tmp_path / "camera.mp4")) >= 9
    assert PASSWORD not in "".join([*lines, rest, errors, (tmp_path / "log").read_text()])


def test_cameras_run_side_by_side_and_outlive_one_that_fails(splitwire, at, tmp_path):
    connections = []

    def reply(path):
        connections.append(path)
        if path == "/broken":
            return mjpeg_reply(range(40, 43), 0.05) if connections.count(path) == 1 else []
        size, number = {"/cam?channel=1": ((96, 64), 10), "/cam?channel=2": ((64, 48), 20)}[path]
        return mjpeg_reply([number] * 999, 0.05, size)

    with web_camera(reply) as url:
        urls = [f"{url}/cam?channel=1", f"{url}/broken", f"{url}/cam?channel=2"]
        options = ("--count", 40, "--timeout", 0.5, "--json", "--save", "out", "--log", "run.jsonl")
        done = splitwire("device", *urls, *at, *options, ok=False)
    lines = [json.loads(line) for line in done.stdout.splitlines()]
    for name, file, number in (("cam", "cam", 10), ("cam (2)", "cam (2)", 20)):
        own = [line for line in lines if line["input"] == f"{url}/{name}"]
        assert {line["top1"] for line in own} == {number} and own[-1]["frame"] == 39
        assert f"/{name}: {len(own)} frames answered" in done.stderr
        assert len(frames_in(tmp_path / "out" / f"{file}.mp4")) == len(own)
    order = [line["top1"] for line in lines if line["top1"] < 40]
    assert order != sorted(order) and f"Error: Lost {url}/broken" in done.stderr

    stream = json.loads(splitwire("report", "run.jsonl", "--json").stdout)["stream"]
    assert (stream["answered"], stream["answered"] + stream["dropped"]) == (len(lines), 83)


def test_a_clip_model_gets_windows_from_a_folder_of_frames(splitwire, tmp_path):
    class Last(torch.nn.Module):
        preprocessing = Preprocessing(16, 16, (0, 0, 0), (1, 1, 1), layout="clip", frames=4)

        def forward(self, clip):
            return -(clip[:, :, -1, 8:, 8:].mean() * 255 / STEP - torch.arange(20.0)[None]).abs()

    (tmp_path / "frames").mkdir()
    for number in range(12):
        Image.fromarray(grey_frame(number)).save(tmp_path / "frames" / f"{number + 1}.png")
    with EdgeServer(Last(), torch.zeros(1, 3, 4, 16, 16)) as edge:
        done = splitwire("device", "frames", "--edge", edge.address, "--engine", "onnx", "--json")
    answers = [(line["top1"], line["input"]) for line in map(json.loads, done.stdout.splitlines())]
    assert answers == [(3, "frames/4.png"), (7, "frames/8.png"), (11, "frames/12.png")]


def test_forecast_takes_a_video(splitwire, at, tmp_path):
    done = splitwire("forecast", write_video(tmp_path / "clip.mp4"), *at, "--seconds", 0.3, "--json")
    assert json.loads(done.stdout)["choices"]
