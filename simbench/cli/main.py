"""The `simbench` command. Each subcommand imports what it needs, so that --help is instant."""

import gc
import io
import sys

import typer

from simbench.cli import data, plugins, studies
from simbench.errors import InputError

app = typer.Typer(
    help="Simulate surveys with a known truth, fit rival estimators, and compare them.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    *(studies.run, data.fit, data.predict, data.compare, studies.stress, studies.design),
    *(data.report, data.score),
    *(studies.simulate, studies.replay, plugins.list_, plugins.new, plugins.check),
):
    app.command(command.__name__.rstrip("_"))(command)


def main() -> None:
    gc.set_threshold(50_000)  # as in the workers
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # not every code page has a delta
    try:
        app(prog_name="simbench")
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
    finally:
        gc.freeze()  # or Python would spend a while on collecting what the exit frees anyway
