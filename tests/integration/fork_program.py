"""Forks after connecting, as `gunicorn --preload` does. Each child prints its answer or its error.

python fork_program.py EDGE quiet|busy
"""

import multiprocessing
import os
import sys
import threading

import torch

from splitwire.base import SplitwireError
from splitwire.device import Device

edge, parent = sys.argv[1:]
x = torch.ones(1, 4096)
options = {"placed": 2, "threads": 2, "timeout_s": 5}
WAYS = {
    "infer": lambda: device.infer(x, cut=2),
    "submit": lambda: device.submit(x, cut=2).result(),
    "stream": lambda: next(device.stream([x], cut=2)),
    "new": lambda: Device(edge, **options).infer(x, cut=2),
}


def child(name):
    try:
        result = WAYS[name]()
        line = f"{name} {result.id} {result.top1}\n"
    except SplitwireError as error:
        line = f"{name} {error}\n"
    os.write(1, line.encode())  # in one piece, since the children share the pipe


def keep_busy():
    while not done.is_set():
        device.infer(x, cut=0)


with Device(edge, **options) as device:
    done = threading.Event()
    busy = threading.Thread(target=keep_busy if parent == "busy" else done.wait)
    device.submit(x, cut=2).result()
    busy.start()
    children = [multiprocessing.get_context("fork").Process(target=child, args=(name,), daemon=True) for name in WAYS]
    for one in children:
        one.start()
    done.set()
    busy.join()
    for one in children:
        one.join(60)
    result = device.infer(x)
    print("parent", result.id, result.top1)
