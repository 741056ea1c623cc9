import json
import subprocess
import sys

import soak_cameras
from conftest import ROOT
from soak import check, soak
from video_cases import needs_rtsp


def test_a_short_soak(tmp_path, plain_processes):
    figures = soak(tmp_path, devices=4, updates=4, per_update=20, seed=1)
    check(figures)
    assert figures["versions_answered"] >= 3 and len(figures["faults"]) == 3


@needs_rtsp
def test_a_short_soak_of_cameras(tmp_path):
    soak_cameras.check(soak_cameras.soak(tmp_path, fault_count=4, frames_between=30))


def test_fuzzing_gives_only_clean_refusals(plain_processes):
    done = subprocess.run([sys.executable, ROOT / "tests" / "fuzz.py", "200"], capture_output=True, text=True)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    seen = json.loads(done.stdout)
    readers = ("program", "graph", "weights", "packed weights", "tensors", "codecs", "basis", "cache")
    for target in (*readers, "Describe", "Plan", "Fetch", "Infer", "Upload", "Probe", "Follow", "settings"):
        assert seen[f"{target} refused"] > 0
    assert seen["program accepted"] > 0 and seen["Plan accepted"] > 0 and seen["Follow accepted"] > 0
