"""Experiments: the demo, simulation, comparison, reports and the paper's figures."""
