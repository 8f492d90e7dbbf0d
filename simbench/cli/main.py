"""The `simbench` command. Each subcommand imports what it needs, so that --help is instant."""

import io
import sys
import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer

import simbench
from simbench.errors import InputError

app = typer.Typer(
    help="Simulate surveys with a known truth, fit rival estimators, and compare them.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Folder for the results; results/NAME if omitted."),
]


@app.command()
def run(
    study: Annotated[str, typer.Argument(help="A study file, or a bundled study's name.")],
    out: Out = None,
    replicates: Annotated[int | None, typer.Option(help="In place of the study's number.")] = None,
    seed: Annotated[int | None, typer.Option(help="In place of the study's seed.")] = None,
    cells: Annotated[str | None, typer.Option(metavar="A,B", help="Only these cells.")] = None,
    estimators: Annotated[str | None, typer.Option(metavar="A,B", help="Only these.")] = None,
    workers: Annotated[
        int | None, typer.Option(help="One for each core if omitted; 1 runs without Ray.")
    ] = None,
) -> None:
    """Run a simulation study and score its estimators."""
    from simbench.cli.progress import RunProgress
    from simbench.report.run_summary import print_run
    from simbench.report.terminal import console

    try:
        with RunProgress(console(stderr=True)) as progress:
            results = simbench.run(
                study,
                out=out,
                replicates=replicates,
                seed=seed,
                cells=_names(cells),
                estimators=_names(estimators),
                workers=workers,
                progress=progress,
            )
    except KeyboardInterrupt:
        print("Interrupted. Finished fits are stored: the same command resumes.", file=sys.stderr)
        raise typer.Exit(130) from None
    print_run(console(), results)
    raise typer.Exit(1 if (results.fits["status"] == "failed").any() else 0)


@app.command()
def fit(
    data: Annotated[Path, typer.Argument(help="A CSV or TSV file with a header.")],
    estimator: Annotated[str, typer.Option(metavar="NAME", help="See `simbench list`.")],
    options: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="OPTION=VALUE", help="A TOML value or bare text. Repeatable."
        ),
    ] = None,
    columns: Annotated[
        list[str] | None,
        typer.Option("--column", metavar="ROLE=HEADER", help="The column for a role. Repeatable."),
    ] = None,
    seed: Annotated[int, typer.Option(help="Seed of the sampler.")] = 1,
    out: Out = None,
) -> None:
    """Fit an estimator to your own data."""
    from simbench.report.fit_summary import print_fit
    from simbench.report.terminal import console

    result = simbench.fit(
        data,
        estimator,
        options={key: _value(text) for key, text in _pairs("--set", options).items()},
        columns=_pairs("--column", columns),
        seed=seed,
        out=out or Path("results", data.stem),
    )
    print_fit(console(), result)
    raise typer.Exit(1 if result.status == "failed" else 0)


@app.command("list")
def list_(
    name: Annotated[str | None, typer.Argument(help="Describe this plugin or study.")] = None,
) -> None:
    """List the scenarios, estimators and bundled studies."""
    from simbench.report.catalogue import print_catalogue, print_entry
    from simbench.report.terminal import console

    if name is None:
        print_catalogue(console())
    else:
        print_entry(console(), name)


def _names(text: str | None) -> list[str] | None:
    return None if text is None else [name.strip() for name in text.split(",")]


def _pairs(flag: str, given: list[str] | None) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for text in given or []:
        key, equals, value = (part.strip() for part in text.partition("="))
        if not (key and equals):
            raise InputError(f"{flag} {text}: write it as {flag} NAME=VALUE.")
        if key in pairs:
            raise InputError(f"{flag} {text}: {key} is given twice. Keep one.")
        pairs[key] = value
    return pairs


def _value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # not every code page has a delta
    try:
        app(prog_name="simbench")
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
