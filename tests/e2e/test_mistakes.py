"""A flag that is given twice, and a disk that is full."""

import json
import resource
import signal
import subprocess
import sys

import pytest
import torch
from click.testing import CliRunner
from video_cases import reader, write_video

from splitwire.base import StorageError
from splitwire.base.json_lines import LineWriter
from splitwire.cli.main import main
from splitwire.edge import EdgeServer


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("edge --model autoencoder --model mlp", "start two edges"),
        ("edge --model mlp --weights a.pt --weights=b.pt", "--weights is given 2 times"),
        ("edge --model mlp --calibration a --calibration b", "--calibration is given 2 times"),
        ("calibrate . --out x --model mlp --draft a --draft b", "Give it once"),
    ],
)
def test_a_repeat_that_would_drop_a_model_is_refused(line, words):
    done = CliRunner().invoke(main, line.split())
    assert done.exit_code == 2 and words in done.output


def test_any_other_option_may_be_given_again():
    done = CliRunner().invoke(main, ["plan", "--uses", "5", "--uses", "50", "--json"])
    assert done.exit_code == 0 and json.loads(done.stdout)


@pytest.mark.parametrize(("room_bytes", "lines"), [(0, [b"1111", b"3333"]), (2, [b"1111", b"22", b"3333"])])
def test_a_failed_write_leaves_no_empty_line_and_spoils_no_other(tmp_path, room_bytes, lines):
    writer = LineWriter(path := tmp_path / "log")
    writer.write(b"1111")
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (5 + room_bytes, usual[1]))
    try:
        for _ in range(2):
            with pytest.raises(StorageError):
                writer.write(b"2222")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    writer.write(b"3333")
    assert path.read_bytes().splitlines() == lines


def test_a_video_that_could_not_be_saved_is_not_said_to_be_written(tmp_path):
    def fill_disk():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))

    clip = write_video(tmp_path / "clip.mp4")
    with EdgeServer(reader(), torch.zeros(1, 3, 16, 16)) as edge:
        command = [
            sys.executable,
            "-B",
            "-m",
            "splitwire.cli",
            "device",
            clip,
            "--edge",
            edge.address,
            "--engine",
            "onnx",
        ]
        done = subprocess.run(
            [*command, "--save", tmp_path / "out"], capture_output=True, text=True, preexec_fn=fill_disk
        )
    assert done.returncode == 1 and "Cannot write" in done.stderr and "Wrote" not in done.stderr
