"""An AlexNet-like profile on a device ten times slower than its edge, and a way to score a plan on a link."""

import numpy as np

from splitwire.lab.simulation import Simulator
from splitwire.policy import Objective, Profile

_EDGE_S = np.array([5, 9, 5, 6, 4, 20, 9, 2]) / 1000
ALEXNET = Profile(
    device_s=10 * _EDGE_S,
    edge_s=_EDGE_S,
    device_energy_j=20 * _EDGE_S,
    weights_bytes=(9e4, 1.2e6, 2.7e6, 3.5e6, 2.4e6, 1.5e8, 6.7e7, 1.6e7),
    payload_bytes=(150528, 186624, 129792, 259584, 173056, 36864, 16384, 16384, 4000),
    overhead_s=(0.001,) * 9,
)
TIME_ONLY = Objective(1, 0)
WITH_ENERGY = Objective(0.8, 0.2, transmit_power_w=1)


def passages(link, count):
    return [link.begin(index, start_s) for index, start_s in enumerate(link.start_times(count))]


def simulate(problem, plan, met):
    simulator = Simulator(problem)
    return [simulator.run(plan, passage) for passage in met]


def mean(results, field):
    return np.mean([getattr(result, field) for result in results])
