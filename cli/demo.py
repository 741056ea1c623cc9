"""`splitwire demo`: split inference between two processes."""

import math
import signal
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import click

from ..base.errors import InputError
from ..base.machine import describe_machine
from .device_options import cpu_mhz_option, objective_options, policy_option, scenario_options, speed_text
from .help import Command
from .logs import log_options
from .network_options import security_options
from .output import console, notes
from .own_calibration import calibrated_for_demo, own_calibration_options, refuse_unused, wish_flags
from .own_edge import OwnEdge, own_edge_options
from .scenario_options import given_flags

_FOLDER = click.Path(file_okay=False, path_type=Path)


@click.command(cls=Command)
@click.argument("inputs", nargs=-1, metavar="[INPUT]...")
@own_edge_options(uses="200")
@click.option("--scripts", is_flag=True, help="Calibrate on most pictures, and run the rest against plain scripts.")
@own_calibration_options
@click.option("--link", default="rayleigh:snr_db=0,bandwidth_mhz=5", help="The channel between the two.")
@click.option("--slowdown", type=float, metavar="X", help="How many times slower the device's CPU is. [default: 10]")
@cpu_mhz_option
@policy_option
@click.option("--count", type=click.IntRange(1), default=30, metavar="N", help="Inferences to run.")
@click.option("--seed", type=click.IntRange(0), default=0, metavar="S", help="Seeds the link and made-up inputs.")
@click.option("--out", type=_FOLDER, default="runs/demo", help="Where the log, summary and report go.")
@click.option("--trained-edge", metavar="HOST:PORT", help="An edge with a trained classifier, for the second part.")
@click.option("--cache", type=_FOLDER, help="Keep the device's stages here. [default: a temporary folder]")
@objective_options
@scenario_options
@security_options(server=False)
@log_options
def command(
    inputs: tuple[str, ...],
    edge: OwnEdge,
    scripts: bool,
    agreement: float,
    draft: str | None,
    link: str,
    slowdown: float | None,
    policy: str | None,
    count: int,
    seed: int,
    out: Path,
    trained_edge: str | None,
    cache: Path | None,
    **options: Any,
) -> None:
    """Start an edge, run a device against it, and hold each choice's measured latency against its forecast.

    With no INPUT (pictures, folders or .npy files) it runs made-up pictures. After the paper's AlexNet on those, a
    second part has a trained ResNet-18 name a real photograph. Only that needs the network, to download 47 MB once.

    With --scripts and a folder of pictures, it ends with the time and bytes saved against the best plain script.
    """
    from ..lab.demo import naming
    from ..lab.demo.pictures import divided
    from ..lab.demo.run import Demo
    from ..lab.demo.scripts import ScriptDemo
    from ..lab.report.page import write_report
    from ..lab.report.reading import read_run
    from ..link import parse_link
    from ..models.inputs import existing_inputs
    from ..policy.strategies import policy_named

    # Refuse what is plainly wrong before an edge is started for it.
    default_policy = parse_link(link).default_policy
    policy_named(policy or default_policy)
    paths = existing_inputs(inputs)
    if scripts and (not paths or options["scenario"]):
        raise InputError("--scripts needs pictures, and real times. Give a folder of them, and no --scenario.")
    if not scripts or edge.address or edge.calibration:
        refuse_unused("that takes --scripts, and neither --edge nor --calibration.")
    out.mkdir(parents=True, exist_ok=True)
    if not edge.address:
        say = partial(console.print, soft_wrap=True)
        model, weights, draft = naming.obtainable(edge.model, edge.chosen_weights, draft, say)
        edge = edge if model == edge.model else replace(edge, model=model, weights=weights)
    if scripts:
        _, paths = divided(paths)
        if not (edge.address or edge.calibration):
            flags = [*edge.model_flags, *edge.thread_flags, *wish_flags(agreement, draft)]
            path = calibrated_for_demo(inputs, out / "calibration.json", flags, edge.chosen_weights != "random")
            edge = replace(edge, calibration=path)
        count = count if given_flags(["count"]) else len(paths)
        edge = edge if given_flags(["uses"]) else replace(edge, uses=math.inf)
    if slowdown is None:
        slowdown = 1.0 if options["scenario"] or options["cpu_mhz"] else 10.0
    speed = ", emulating the paper's CPU" if options["scenario"] else speed_text(options | {"slowdown": slowdown})

    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it tidies up as on Ctrl-C
    with ExitStack() as stack:
        cache = cache or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="splitwire-demo-")))
        first_part = stack.enter_context(ExitStack())
        address = edge.start(first_part)
        console.print(f"Edge at {address}. The device ({describe_machine()}{speed}) is on {link}.\n", soft_wrap=True)
        options |= {"slowdown": slowdown, "engine": edge.engine, "threads": edge.threads}
        demo = (ScriptDemo if scripts else Demo)(link, seed, count, paths, policy, cache, out, options)
        summary = demo.run(console, address)
        first_part.close()
        report = write_report(read_run(out), pictures=paths)

        if not paths and summary["untrained"] and summary["model"] == "alexnet":
            console.print(f"\nNow a trained model, {naming.MODEL}, and a real photograph.", style="bold")
            if second := trained_edge or _own_trained_edge(edge, stack):
                own = {name: options[name] for name in ("engine", "threads", "security")}
                naming.name_a_photograph(console, second, link, own | {"cache": cache})
    console.print(f"\nSummary: {out / 'summary.json'}\nReport: {report.page}", soft_wrap=True)


def _own_trained_edge(edge: OwnEdge, stack: ExitStack) -> str | None:
    from ..lab.demo.naming import MODEL, why_unavailable
    from ..lab.edge_process import EdgeProcess

    if edge.address:
        console.print(f"That needs a second edge. Start one with --model {MODEL}, and give it as --trained-edge.")
        return None
    if reason := why_unavailable():
        console.print(f"This part is left out. {reason}", soft_wrap=True)
        return None
    return stack.enter_context(EdgeProcess("--model", MODEL, "--threads", edge.threads, note=notes.print)).address
