"""A command's help: its options by topic, and what it needs that the light distribution leaves out."""

import inspect
from collections import Counter
from collections.abc import Collection
from typing import Any

import click

from ..base.installed import FOR_AN_EDGE, FOR_HTTP, FOR_MODELS, FOR_PAGES, FOR_PLOTS, missing, require, short_advice

_MOST_UNDIVIDED = 10
_ONLY_ONCE = ("--model", "--weights", "--calibration", "--draft", "--draft-weights", "--labels")

_USUAL = {
    "demo": "--model --weights --scripts --link --slowdown --count --out",
    "forecast": "--edge --model --link --slowdown --engine --threads --out --json",
    "edge": "--model --weights --listen --engine --threads --calibration",
    "device": "--edge --link --count --engine --threads --save --log --json",
    "gateway": "--edge --listen --api-key-file --link --engine --threads --placed --log",
    "plan": "--model --link --distance --uses --algorithm --plot --json",
    "inspect": "--weights --input-shape --verify --plot --json",
    "profile": "--model --edge --engine --threads --out",
    "compare": "--model --link --slowdown --simulate --count --plot --json",
    "calibrate": "--model --weights --agreement --out --engine --threads",
}
_TOPICS = {
    "The model": "--model --weights --weights-key --model-arg --input-shape --check --check-input --watch",
    "Its pictures and answers": "--preprocess --keep-aspect --mean --std --resize --interpolation --value-range --bgr "
    "--answer --output --labels --boxes",
    "A layer table": "--table --input-values --encoding --decimal",
    "Early answers": "--exits --draft --draft-weights --protect",
    "The search": "--metric --exact-weights --every-cut --max-inputs",
    "Streams": "--live --camera-size --camera-rate --in-flight --optimize --frame-rate",
    "What is sent": "--calibration --calibrate --agreement --codec --reply --audit-share --features-only",
    "Planning": "--policy --placed --cut --uses --result-at --time-weight --energy-weight --device-power-w "
    "--follow-drift",
    "Profiles": "--profile --device-profile --edge-profile --repeats",
    "Running": "--edge --trained-edge --engine --threads --quick-decode --wait --cache --cache-mb --timeout "
    "--deadline --seconds --workers --batch --replicas --torch-device --seed",
    "A slower device": "--slowdown --cpu-mhz",
    "Limits": "--max-queue --max-calls --max-devices --max-message-mb --max-upload-mb --max-file-pixels "
    "--max-streams --max-stream-pixels",
    "Files and logs": "--save --load --results --metrics --min-score --json --log-format --log-level",
    "Security": "--tls --tls-ca --tls-cert --tls-key --token-file --insecure --source-ca",
    "The paper's channel": "--snr-floor-db --bandwidth-mhz --transmit-power-w --edge-power-w --antenna-gain "
    "--carrier-mhz --path-loss-exponent --noise-w",
    "The paper's processors": "--scenario --cycles-per-multiply-add --device-hz --edge-hz --capacitance --value-bytes "
    "--parameter-bytes",
}
_NEEDS = {
    "demo": FOR_PAGES,
    "edge": FOR_AN_EDGE,
    "gateway": FOR_HTTP,
    "inspect": FOR_MODELS,
    "report": FOR_PAGES,
    "calibrate": FOR_MODELS,
    "paper": FOR_PLOTS,
}


def needs(command: str, flags: Collection[str]) -> list[str]:
    """The libraries beyond a device's that a command needs when it is given these flags."""
    libraries: list[str] = []
    if _starts_an_edge(command, flags):
        libraries += FOR_AN_EDGE
    libraries += _NEEDS.get(command, ())
    if command == "forecast" and "--out" in flags:
        libraries += FOR_PAGES
    if "--plot" in flags:
        libraries += FOR_PLOTS
    return list(dict.fromkeys(libraries))


def _starts_an_edge(command: str, flags: Collection[str]) -> bool:
    if "--edge" in flags:
        return False
    has_default_model = command in ("demo", "compare")
    return has_default_model or (command in ("forecast", "profile") and "--model" in flags)


def lacking(command: str, *flags: str) -> list[str]:
    """The libraries whose absence stops a command that has these flags and an edge to use."""
    return missing(needs(command, ["--edge", *flags]))


class Command(click.Command):
    """A command whose help gives its usual options first, and which starts no work that it could not finish."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """click keeps the last of a repeated option. That suits a setting, but must not drop a model."""
        _, _, given = self.make_parser(ctx).parse_args(list(args))
        for option, count in Counter(given).items():
            if count > 1 and option.opts[0] in _ONLY_ONCE and not (option.multiple or ctx.resilient_parsing):
                cure = "Give it once."
                if self.name == "edge":
                    cure = "An edge serves one model. To serve two, start two edges, each with a --listen of its own."
                raise click.UsageError(f"{option.opts[0]} is given {count} times, and only one can count. {cure}", ctx)
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        typed = click.core.ParameterSource.COMMANDLINE
        flags = [one.opts[0] for one in self.params if ctx.get_parameter_source(one.name or "") is typed]
        require(needs(self.name or "", flags))
        return super().invoke(ctx)

    def format_help_text(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """As click's, without the examples that cannot run here."""
        name = self.name or ""
        lines = inspect.cleandoc(self.help or "").splitlines()
        text = "\n".join(line for line in lines if not _is_example_that_fails(line)).rstrip("\b\n")
        if absent := lacking(name):
            text += f"\n\nThis command cannot run here. It needs {short_advice(absent)}."
        elif missing(needs(name, [])):
            text += "\n\nThis installation cannot start an edge, so give --edge."
        formatter.write_paragraph()
        with formatter.indentation():
            formatter.write_text(text)

    def option_groups(self, ctx: click.Context) -> dict[str, list[tuple[str, str]]]:
        """Each topic's options, as their flags and their help."""
        options = [one for one in self.get_params(ctx) if isinstance(one, click.Option)]
        records = {one.opts[0]: record for one in options if (record := self._record(one, ctx))}
        if len(records) <= _MOST_UNDIVIDED:
            return {"Options": list(records.values())}
        groups = {
            title: [records.pop(flag) for flag in flags.split() if flag in records]
            for title, flags in {"Usual options": _USUAL.get(self.name or "", ""), **_TOPICS}.items()
        }
        return {title: rows for title, rows in (groups | {"Other": list(records.values())}).items() if rows}

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, rows in self.option_groups(ctx).items():
            with formatter.section(title):
                formatter.write_dl(rows)

    def _record(self, option: click.Option, ctx: click.Context) -> tuple[str, str] | None:
        """An option's flags and help, with what must be installed for it."""
        record = option.get_help_record(ctx)
        name, flag = self.name or "", option.opts[0]
        flags = [flag] if flag == "--model" else [flag, "--edge"]  # --model is the other way to get an edge
        absent = [library for library in missing(needs(name, flags)) if library not in lacking(name)]
        if record and absent:
            return record[0], f"{record[1]}  [needs {short_advice(absent)}]"
        return record


def _is_example_that_fails(line: str) -> bool:
    match line.split():
        case ["splitwire", command, *flags]:
            return bool(missing(needs(command, flags)))
    return False
