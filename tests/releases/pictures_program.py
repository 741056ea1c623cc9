"""A user's program that sends pictures at cut 1. Prints a line of JSON for each answer, or one for a refusal.

python pictures_program.py HOW EDGE OPTIONS PICTURE...

OPTIONS is a JSON object of arguments for Device. HOW is `infer`, or one that the first release cannot run:
`stream`, or `audit`, which streams one picture and awaits its audit.
"""

import dataclasses
import json
import queue
import sys

import torch

from splitwire.base import InputError
from splitwire.device import Device, Observer

how, edge, options, *pictures = sys.argv[1:]
audits = queue.SimpleQueue()


class Audits(Observer):
    def audited(self, audit):
        audits.put(audit)


def audited_results(device):
    """One frame only, since a device may pass over an audit while another is under way."""
    (result,) = device.stream(pictures, cut=1)
    return [(result, dataclasses.asdict(audits.get(timeout=60)))]


def results(device):
    """Each answer, with its audit if it was awaited."""
    if how == "audit":
        return audited_results(device)
    if how == "stream":
        return ((result, None) for result in device.stream(pictures, cut=1))
    return ((device.infer(picture, cut=1), None) for picture in pictures)


try:
    with Device(edge, placed=1, threads=1, observer=Audits(), **json.loads(options)) as device:
        for result, audit in results(device):
            print(json.dumps(dataclasses.asdict(result) | {"audit": audit}, default=torch.Tensor.tolist))
except InputError as error:
    print(json.dumps({"refused": str(error)}))
