"""Where commands write: results to stdout, everything else to stderr."""

import click
from rich.console import Console

from ..base.json_lines import strict_json

# Markup is off so that file and class names stay text; styled output uses rich.text.Text.
console = Console(markup=False, emoji=False, highlight=False)
notes = Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True)


def print_json(value: object) -> None:
    """Write one line of strict JSON."""
    click.echo(strict_json(value))
