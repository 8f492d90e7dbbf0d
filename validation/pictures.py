"""Remake the picture on each method's page, by running the first fit of that page's example."""

import re
import shlex
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import vl_convert

import simbench
from simbench.report.page import specification

DOCS = Path(__file__).resolve().parents[1] / "docs"
# The figure of the fit's report that each page shows, and how many of its panels.
PICTURES = {
    "n-mixture": ("curves", 2),
    "occupancy": ("curves", 1),
    "removal": ("units", 1),
    "capture-recapture": ("checks", 2),
    "distance": ("checks", 1),
    "trend": ("curves", 1),
    "point-counts": ("curves", 3),
    "pooled": ("groups", 1),
    "double-sampling": ("coefficients", 1),
    "pools": ("groups", 1),
    "dual-gear": ("curves", 3),
}


def main(*pages: str) -> None:
    for page in pages or PICTURES:
        with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
            _run_example((DOCS / f"{page}.md").read_text(encoding="utf-8"))
            name, panels = PICTURES[page]
            figures = {each.name: each for each in simbench.load("fit").page().figures}
            chart = specification(figures[name])
            chart["concat"] = chart["concat"][:panels]
            picture = vl_convert.vegalite_to_png(chart, allowed_base_urls=[])
            (DOCS / "pictures" / f"{page}.png").write_bytes(picture)


def _run_example(page: str) -> None:
    """Up to its first fit, which goes into the folder `fit`."""
    for language, text in re.findall(r"^```(sh|csv)\n(.*?)^```", page, re.M | re.S):
        if language == "csv":
            Path(text.split()[1]).write_text(text.partition("\n")[2], encoding="utf-8")
            continue
        for line in text.replace("\\\n", "").splitlines():
            command = [sys.executable, "-m", *shlex.split(line, comments=True)]
            if is_fit := "fit" in command:
                command.append("--out=fit")
            subprocess.run(command, check=True)
            if is_fit:
                return


if __name__ == "__main__":
    main(*sys.argv[1:])
