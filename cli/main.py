"""The entry point: finds the subcommand, and turns our errors into short messages."""

import errno
import importlib
import os
from typing import Any

import click

from ..base.errors import SplitwireError, suggest
from ..base.installed import distribution, missing_advice
from ..base.text import printable
from .logs import log_plainly

_COMMANDS = (
    "demo",
    "forecast",
    "edge",
    "device",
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
    """Split inference between a device and an edge server. Start with `splitwire demo`."""
