"""Designing a survey."""

from collections.abc import Callable, Sequence
from pathlib import Path

from simbench.api.results import SurveyDesign, add_report
from simbench.design.loading import load_design
from simbench.plugins.registry import Given
from simbench.store.folder import read_manifest
from simbench.store.saving import claimed
from simbench.study.files import Source
from simbench.workers.pool import Machines


def design(
    design: Source,
    *,
    out: str | Path | None = None,
    seed: int | None = None,
    plugins: Sequence[Given] = (),
    workers: int | None = None,
    address: str | None = None,
    progress: Callable[[str], None] | None = None,
    force: bool = False,
) -> SurveyDesign:
    """Search a design file, a bundled design by name, or a dict with a design file's keys.

    `plugins` makes files, classes or functions known by name. Fits that `out` already holds are
    not repeated, unless by `force`. `progress` is called with a line of text after each round.
    """
    machines = Machines.of(workers, address)
    plan = load_design(design, seed=seed, plugins=plugins)
    from simbench.design.runner import run_design  # bad input need not wait for SciPy

    folder = Path("results", plan.setting.path.stem) if out is None else Path(out)
    with claimed(folder, "design"):
        run_design(plan, folder, machines, progress or (lambda line: None), force=force)
        result = SurveyDesign(folder, read_manifest(folder))
        add_report(result, folder)
    return result
