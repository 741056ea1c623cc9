"""How many calls into splitwire one warm `infer` of a picture file makes.

    python benchmarks/calls.py PHOTO [--model M] [--list]

It counts the Python functions that the caller's thread enters, and takes the median of many inferences. The few that
learn from earlier ones make more, and the mean includes those.
"""

import argparse
import statistics
import sys
import tempfile
from collections import Counter
from pathlib import Path

from measuring import print_table

import splitwire.device
from splitwire.device import Device
from splitwire.lab.edge_process import EdgeProcess

ROOT = str(Path(splitwire.device.__file__).parent.parent)
WARMING, COUNTED = 300, 100
CASES = {
    "chooses what to send": {"placed": 0},
    "sends raw pixels": {"placed": 0, "codec": "raw"},
    "runs on the device": {"placed": "all"},
}


def calls_of(run):
    """The functions of ours that `run` enters, each as its file and name."""
    entered = []

    def note(frame, event, _):
        code = frame.f_code
        if event == "call" and code.co_filename.startswith(ROOT) and ".venv" not in code.co_filename:
            entered.append((code.co_filename.removeprefix(ROOT), code.co_qualname))

    sys.setprofile(note)
    try:
        run()
    finally:
        sys.setprofile(None)
    return [one for one in entered if "benchmarks" not in one[0]]


def row(address, photo, case, should_list):
    """The way that was taken, the median and mean of the calls, and the files of the median inference."""
    options = {"engine": "onnx", "threads": 1, "result_at": "device", "reply": "classes:1"} | CASES[case]
    with tempfile.TemporaryDirectory() as cache, Device(address, cache=cache, example=photo, **options) as device:
        ways = [device.infer(photo).way for _ in range(WARMING)]
        runs = sorted((calls_of(lambda: device.infer(photo)) for _ in range(COUNTED)), key=len)
    usual = runs[COUNTED // 2]
    for (file, name), count in Counter(usual).items() if should_list else ():
        print(f"{count:3} {file} {name}")
    return case, ways[-1], len(usual), f"{statistics.fmean(map(len, runs)):.0f}", len({file for file, _ in usual})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("photo")
    parser.add_argument("--model", default="timm/resnet18.a1_in1k")
    parser.add_argument("--list", action="store_true", help="name each call")
    given = parser.parse_args()
    with EdgeProcess("--model", given.model, "--engine", "onnx", "--threads", 1) as edge:
        rows = [row(edge.address, given.photo, case, given.list) for case in CASES]
    print_table(["the device", "way", "calls, median", "mean", "files"], rows)
