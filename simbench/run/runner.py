"""Running a study from its plan to its tables."""

from contextlib import ExitStack
from pathlib import Path

from simbench.run.description import description_of, further_versions
from simbench.run.inputs import inputs_record
from simbench.run.precision import replicates_needed
from simbench.run.preflight import preflight
from simbench.run.scheduler import Progress, Scheduler
from simbench.run.task import Task
from simbench.store.file_inputs import listed
from simbench.store.fingerprint import fingerprints_of
from simbench.store.folder import manifest_of, save_manifest
from simbench.store.judging import write_verdict
from simbench.store.parts import Store
from simbench.store.places import without_absolute_paths
from simbench.store.saving import staged
from simbench.store.tables import Batches, write_tables
from simbench.study.plan import Study
from simbench.workers.limits import Limits
from simbench.workers.pool import Machines, Workers


def run_study(
    study: Study, folder: Path, machines: Machines, progress: Progress, *, force: bool = False
) -> None:
    """Make the fits that a claimed folder lacks, or with `force` all, and rewrite its tables."""
    store, fingerprints = Store(folder, force=force), fingerprints_of(study.pairings)
    tasks = [
        (Task.of(study.seed, p.cell.scenario, p.estimator, study.levels), p) for p in study.pairings
    ]
    keyed = [(task.key, pairing) for task, pairing in tasks]
    keys: dict[str, dict[str, str]] = {}
    for key, pairing in keyed:
        keys.setdefault(pairing.cell.label, {})[pairing.label] = key
    replicates = dict.fromkeys(keys, study.replicates)

    def records(cell: str) -> Batches:
        return {n: store.batches(key, replicates[cell]) for n, key in keys[cell].items()}

    limits = Limits(study.time_limit, study.memory_limit)
    cautions = preflight(study.pairings, study.seed, limits)
    short: list[str] = []
    with ExitStack() as stack:
        scheduler = Scheduler(store, Workers(machines, limits, stack), progress)
        growing = list(keys)
        while growing:
            scheduler.fill([(task, replicates[p.cell.label]) for task, p in tasks])
            if (goal := study.precision) is None:
                break
            needed = {
                c: replicates_needed(goal, replicates[c], records(c), study.scoring)
                for c in growing
            }
            growing = [c for c, n in needed.items() if replicates[c] < min(n, goal.max)]
            short += [c for c, n in needed.items() if n > replicates[c] == goal.max]
            replicates |= {cell: min(needed[cell], goal.max) for cell in growing}
    settings = {cell.label: cell.scenario.settings for cell in study.cells}
    settings = without_absolute_paths(settings, folder)
    if unsteady := store.changed_while_running():
        cautions.append(
            f"{listed(unsteady)} changed during the run, so its fits may not all rest on the same "
            "input. The same command will make them again."
        )
    notes = []
    if store.changed:
        notes.append(f"Stored fits were made again, because of changes to {listed(store.changed)}.")
    about = description_of(study, keyed, replicates, short) | {"warnings": cautions, "notes": notes}
    manifest = {"study": about, **fingerprints}
    manifest["inputs"] = inputs_record([task for task, _ in tasks], store)
    manifest["versions"] = further_versions(study.pairings) | store.versions()
    with staged(folder, replacing="run") as staging:
        write_tables(settings, records, study.scoring, staging, store.further_columns())
        write_verdict(staging, about)
        save_manifest(staging, manifest_of("run", manifest), folder)
