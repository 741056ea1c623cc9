import dataclasses
import io
import math

import pytest
from planning_cases import paper_problem
from rich.console import Console

from splitwire.base.errors import InputError
from splitwire.lab.show.plan_plot import plot_plan
from splitwire.lab.show.plan_view import show_plan
from splitwire.policy import Rule, ThresholdRule, solve

pytestmark = pytest.mark.filterwarnings("error")
PROBLEM = paper_problem(uses=50)
NAMES = ("[red]a[/b]", "$\\frac{$", "\x1b[2Jb", "層" * 40, *"efgh")
ODD = dataclasses.replace(PROBLEM, profile=dataclasses.replace(PROBLEM.profile, names=NAMES))


class Eager(Rule):
    def should_send(self, cut, readings):
        return True


def shown(problem, plan, **options):
    console = Console(file=io.StringIO(), width=200)
    show_plan(console, problem, plan, **options)
    text = console.file.getvalue()
    assert max(map(len, text.splitlines())) <= 80
    return text


def test_thresholds_are_in_db_or_as_rates():
    plan = dataclasses.replace(solve(PROBLEM, placed=3), rule=ThresholdRule((3, math.inf, 0)))
    assert all(part in shown(PROBLEM, plan) for part in (">= 4.8 dB", "never", "always", "download"))
    assert ">= 4 Mbit/s" in shown(PROBLEM, plan, rates=True)


def test_savings():
    assert "Against edge-only (158.5 ms): saves 41.9%" in shown(PROBLEM, solve(PROBLEM))
    assert "Against edge-only (158.5 ms): the same" in shown(PROBLEM, solve(PROBLEM, placed=0))
    once = paper_problem(uses=1)
    assert "% more" in shown(once, solve(once, placed=8))


def test_names_stay_text():
    text = shown(ODD, solve(ODD))
    assert "[red]a[/b]" in text and "\x1b" not in text


def test_an_ascii_terminal_gets_ascii():
    stream = io.TextIOWrapper(io.BytesIO(), encoding="ascii", write_through=True)
    show_plan(Console(file=stream), ODD, solve(ODD))
    assert b"####" in stream.buffer.getvalue()


def test_a_deep_model_is_abridged():
    problem = paper_problem("mlp:width=8,depth=300")
    text = shown(problem, solve(problem, placed=150))
    assert "this plan" in text and "..." in text and len(text.splitlines()) < 60


def test_other_rules_are_shown_and_drawn_without_thresholds(tmp_path):
    plan = dataclasses.replace(solve(PROBLEM), policy="eager", rule=Eager())
    text = shown(PROBLEM, plan)
    assert "(eager)" in text and "dB" not in text
    plot_plan(tmp_path / "plan.pdf", PROBLEM, plan)
    assert (tmp_path / "plan.pdf").read_bytes().startswith(b"%PDF")


def test_a_plot_takes_odd_names_and_refuses_an_odd_format(tmp_path):
    plot_plan(tmp_path / "plan.SVG", ODD, solve(ODD), rates=True)
    assert "$\\frac{$" in (tmp_path / "plan.SVG").read_text()
    with pytest.raises(InputError, match=r"\.png"):
        plot_plan(tmp_path / "plan.doc", ODD, solve(ODD))
