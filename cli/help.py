"""Divides a command's options by topic, for `--help` and for the manual."""

import click

_MOST_UNDIVIDED = 10

_USUAL = {
    "demo": "--model --weights --link --slowdown --count --out",
    "forecast": "--edge --model --link --slowdown --engine --threads --out --json",
    "edge": "--model --weights --listen --engine --threads --calibration",
    "device": "--edge --link --count --engine --threads --save --log --json",
    "plan": "--model --link --distance --uses --algorithm --plot --json",
    "inspect": "--weights --input-shape --verify --plot --json",
    "profile": "--model --edge --engine --threads --out",
    "compare": "--model --link --slowdown --simulate --count --plot --json",
    "calibrate": "--model --weights --agreement --out --engine --threads",
}
_TOPICS = {
    "The model": "--model --weights --weights-key --model-arg --input-shape --keep-aspect --check "
    "--check-input --watch",
    "A layer table": "--table --input-values --encoding --decimal",
    "The search": "--metric --exact-weights --max-inputs",
    "Streams": "--live --in-flight --optimize --frame-rate",
    "What is sent": "--calibration --codec --reply --audit-share",
    "Planning": "--policy --placed --cut --uses --result-at --time-weight --energy-weight --device-power-w "
    "--follow-drift",
    "Profiles": "--profile --device-profile --edge-profile --repeats",
    "Running": "--edge --engine --threads --quick-decode --wait --cache --cache-mb --timeout --seconds --workers "
    "--batch --replicas --torch-device --seed",
    "A slower device": "--slowdown --cpu-mhz",
    "Limits": "--max-queue --max-calls --max-devices --max-message-mb",
    "Files and logs": "--save --load --results --metrics --min-score --json --log-format --log-level",
    "Security": "--tls --tls-ca --tls-cert --tls-key --token-file --insecure",
    "The paper's channel": "--snr-floor-db --bandwidth-mhz --transmit-power-w --edge-power-w --antenna-gain "
    "--carrier-mhz --path-loss-exponent --noise-w",
    "The paper's processors": "--scenario --cycles-per-multiply-add --device-hz --edge-hz --capacitance --value-bytes "
    "--parameter-bytes",
}


class Command(click.Command):
    """A command whose help gives its usual options first."""

    def option_groups(self, ctx: click.Context) -> dict[str, list[tuple[str, str]]]:
        """Each topic's options, as their flags and their help."""
        options = [one for one in self.get_params(ctx) if isinstance(one, click.Option)]
        records = {one.opts[0]: record for one in options if (record := one.get_help_record(ctx))}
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
