"""Where commands write: results to stdout, everything else to stderr."""

import json
import math

import click
from rich.console import Console

# Markup is off so that file and class names stay text; styled output uses rich.text.Text.
console = Console(markup=False, emoji=False, highlight=False)
notes = Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True)


def print_json(value: object) -> None:
    """Write one line of strict JSON, in which infinity and NaN are null."""
    click.echo(json.dumps(_finite(value), allow_nan=False))


def _finite(value: object) -> object:
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return value
