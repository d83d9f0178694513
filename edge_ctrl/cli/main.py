"""The `edge-ctrl` entry point, and the exit codes that all commands share."""

import os
import pkgutil
import resource
from contextlib import suppress
from importlib import import_module

import click

from edge_ctrl.cli import commands
from edge_ctrl.problems import InputError, RunError

EXIT_FAILED = 1
EXIT_BAD_INPUT = 2
_LAB_EXTRA = {"dss", "matplotlib", "scipy"}
_OPEN_FILES = 8192


def _command_modules() -> dict[str, str]:
    """Each module in a folder under `commands` is the command of its name."""
    modules = pkgutil.walk_packages(commands.__path__, f"{commands.__name__}.")
    return {module.name.rpartition(".")[2]: module.name for module in modules if not module.ispkg}


class _Commands(click.Group):
    """Imports a command only when it is asked for, so that the service loads no lab code."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(_command_modules())

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        command: click.Command = import_module(_command_modules()[cmd_name]).command
        return command

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except InputError as error:
            click.echo(error, err=True)
            ctx.exit(EXIT_BAD_INPUT)
        except RunError as error:
            click.echo(error, err=True)
            ctx.exit(EXIT_FAILED)
        except ModuleNotFoundError as error:
            if (error.name or "").partition(".")[0] not in _LAB_EXTRA:
                raise
            mend = "Install the lab extra: pip install '.[lab]' in a checkout of edge-ctrl."
            click.echo(f"This needs {error.name}, which is not installed. {mend}", err=True)
            ctx.exit(EXIT_FAILED)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="edge-ctrl", prog_name="edge-ctrl")
def cli() -> None:
    """Hold a distribution feeder's voltage in band by feedback on its solar inverters."""


def main() -> None:
    # The matrices are small: more BLAS threads only cost start-up time and memory.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Otherwise pydantic reads the metadata of every installed package, in search of plugins.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    _allow_a_socket_per_device()
    cli(prog_name="edge-ctrl")


def _allow_a_socket_per_device() -> None:
    """Raise the limit on open files, which is usually 1,024 in a shell.

    The systemd units set their own limit and forbid this call, so a failure is ignored.
    """
    with suppress(OSError, ValueError):
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(_OPEN_FILES, hard)
        if soft != resource.RLIM_INFINITY and soft < wanted:
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
