"""One simulated data set, as tables and as files."""

import io
from pathlib import Path

import polars as pl

from simbench.errors import InputError
from simbench.plugins.truth import Simulation, Truth
from simbench.scoring.matching import unit_labels
from simbench.surveys.matrices import flattened


def truth_table(simulation: Simulation) -> pl.DataFrame:
    rows: list[tuple[str, str | None, float]] = []
    for quantity, given in simulation.truth.items():
        truth = given if isinstance(given, Truth) else Truth(given)
        units = unit_labels(quantity, truth.value, truth.units)
        rows += [(quantity, *pair) for pair in zip(units, truth.values.tolist(), strict=True)]
    schema = {"quantity": pl.String, "unit": pl.String, "truth": pl.Float64}
    return pl.DataFrame(rows, schema, orient="row")


def save_simulation(simulation: Simulation, out: Path) -> list[Path]:
    """Write the survey, and its other tables beside it. A file with other content is refused."""
    is_file = out.suffix.lower() in (".csv", ".parquet")
    first, prefix = (out, f"{out.stem}_") if is_file else (out / "survey.csv", "")
    others = {"truth": truth_table(simulation), "held_out": simulation.held_out}
    tables = {first: simulation.survey}
    tables |= {
        first.with_stem(prefix + name): table for name, table in others.items() if table is not None
    }
    contents = {}
    for path, table in tables.items():
        buffer = io.BytesIO()
        if path.suffix.lower() == ".csv":
            flattened(table).write_csv(buffer)
        else:
            table.write_parquet(buffer)
        contents[path] = buffer.getvalue()
    try:
        for path, content in contents.items():
            if path.exists() and path.read_bytes() != content:
                raise InputError(f"{path} exists, and holds something else. Use another --out.")
        first.parent.mkdir(parents=True, exist_ok=True)
        for path, content in contents.items():
            path.write_bytes(content)
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}. Use another --out.") from None
    return list(contents)
