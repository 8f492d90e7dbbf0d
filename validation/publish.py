"""Run the bundled studies at full size, and copy their main results to results/published.

Name studies as arguments to do only those, or name the folder of a finished run to copy just that.
All studies share the folder results/all, so a fit that is in several is made once, and an
interrupted run resumes.
"""

import json
import sys
from pathlib import Path

import polars as pl
import vl_convert

import simbench
from simbench.report.page import specification
from simbench.study.files import bundled

PUBLISHED = Path("results/published")


def main() -> None:
    for name in sys.argv[1:] or bundled():
        _copy(run(name) if name in bundled() else simbench.load(name))


def run(study: str) -> simbench.Results:
    """Its tables last until the next study is run."""
    return simbench.run(study, out="results/all")


def _copy(results: simbench.Results) -> None:
    """To keep the files small, numbers have 7 digits, and the figure is half an export's width."""
    study, fits = results.manifest["study"], results.fits
    (folder := PUBLISHED / study["name"]).mkdir(parents=True, exist_ok=True)
    for name in ("summary", "comparisons"):
        table = getattr(results, name).cast({pl.Float64: pl.Float32})
        table.write_parquet(folder / f"{name}.parquet", compression_level=15)
    chart = specification(
        next(each for each in results.page().figures if each.name == "comparison")
    )
    picture = vl_convert.vegalite_to_png(chart, allowed_base_urls=[])
    (folder / "comparison.png").write_bytes(picture)
    facts = {
        **{key: study[key] for key in ("description", "seed", "replicates")},
        "fits": dict(sorted(fits["status"].value_counts().rows())),
        "cpu_seconds_in_fits": round(fits["seconds"].sum()),
    }
    print(study["name"], facts["fits"], facts["cpu_seconds_in_fits"], flush=True)
    facts |= {key: results.manifest[key] for key in ("fingerprints", "versions")}
    (folder / "about.json").write_text(json.dumps(facts, indent=2) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
