"""The entry point: finds the subcommand, and turns our errors into short messages."""

import errno
import importlib
import os
from typing import Any

import click

from ..base.errors import SplitwireError, suggest
from ..base.installed import distribution, missing, missing_advice, short_advice
from ..base.text import printable
from .help import lacking, needs
from .logs import log_plainly

_COMMANDS = (
    "demo",
    "forecast",
    "edge",
    "device",
    "gateway",
    "status",
    "plan",
    "inspect",
    "profile",
    "report",
    "trace",
    "compare",
    "calibrate",
    "paper",
)
_INTERRUPTED = 130
_SETTINGS = {"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 120}


class _Commands(click.Group):
    """Imports only the command that runs, so that each pays for its own dependencies alone."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        if cmd_name not in _COMMANDS:
            raise click.UsageError(f"No such command {cmd_name!r}. {suggest(cmd_name, _COMMANDS)}", ctx)
        command: click.Command = importlib.import_module(f".{cmd_name}", __package__).command
        command.name = cmd_name
        return command

    def format_help_text(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        first = "forecast --edge HOST:PORT" if missing(needs("demo", [])) else "demo"
        formatter.write_paragraph()
        with formatter.indentation():
            formatter.write_text(f"{self.help} Start with `splitwire {first}`.")

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Lists the commands that can run here, and then only names the others, under what they need."""
        rows = []
        others: dict[str, list[str]] = {}
        room = formatter.width - 6 - max(map(len, _COMMANDS))  # as click leaves
        for name in _COMMANDS:
            if absent := lacking(name):
                others.setdefault(short_advice(absent), []).append(name)
            else:
                rows.append((name, self.get_command(ctx, name).get_short_help_str(room)))
        with formatter.section("Commands"):
            formatter.write_dl(rows)
        if others:
            with formatter.section("Not available here"):
                formatter.write_dl([(", ".join(names), f"With {advice}.") for advice, names in others.items()])

    def invoke(self, ctx: click.Context) -> Any:
        os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # its own log repeats each failure that we explain
        log_plainly()
        try:
            return super().invoke(ctx)
        except SplitwireError as error:
            raise click.ClickException(printable(str(error), keep="\n")) from None
        except OSError as error:
            if error.errno == errno.EPIPE:  # click ends quietly when the reader has gone
                raise
            raise click.ClickException(
                printable(f"{error}. Check the path, its permissions and the free space.")
            ) from None
        except ModuleNotFoundError as error:
            if (advice := missing_advice(error)) is None:
                raise
            raise click.ClickException(advice) from None
        except MemoryError:
            raise click.ClickException("This machine ran out of memory. Give a smaller file, input or model.") from None
        except KeyboardInterrupt:
            ctx.exit(_INTERRUPTED)


@click.group(cls=_Commands, context_settings=_SETTINGS)
@click.version_option(package_name=distribution())
def main() -> None:
    """Split inference between a device and an edge server."""
