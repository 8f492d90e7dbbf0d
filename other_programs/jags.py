"""Running the JAGS program on a model, and reading back its draws."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from simbench import Floats


@dataclass(frozen=True)
class JagsRun:
    """Draws shaped (chains, draws) by node, such as `beta[2]`, and the CPU time of the process."""

    draws: dict[str, Floats]
    cpu_seconds: float

    def node(self, name: str) -> Floats:
        """A whole node, shaped (elements, chains, draws)."""
        return np.stack(
            [chains for key, chains in self.draws.items() if key.partition("[")[0] == name]
        )


def run_jags(
    model: str,
    data: Mapping[str, ArrayLike],
    starts: Sequence[Mapping[str, ArrayLike]],
    *,
    monitor: Sequence[str],
    save: Sequence[str],
    adapt: int,
    burn_in: int,
    iterations: int,
    thin: int,
) -> JagsRun:
    """One chain for each start. Nodes in `monitor` stay in JAGS; those in `save` come back."""
    if not shutil.which("jags"):
        sys.exit("This needs JAGS. On Debian or Ubuntu: apt-get install jags")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "model.bug").write_text(model)
        (folder / "data.R").write_text(as_r(data))
        script = ['model in "model.bug"', 'data in "data.R"', f"compile, nchains({len(starts)})"]
        for chain, start in enumerate(starts, 1):
            seed = f'".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- {chain}\n'
            (folder / f"start{chain}.R").write_text(as_r(start) + seed)
            script.append(f'parameters in "start{chain}.R", chain({chain})')
        script += ["initialize", f"adapt {adapt}", f"update {burn_in}"]
        script += [f"monitor {node}, thin({thin})" for node in dict.fromkeys([*monitor, *save])]
        script += [f"update {iterations}", *(f'coda {node}, stem("{node}-")' for node in save)]
        (folder / "script").write_text("\n".join([*script, "exit\n"]))
        with (folder / "log").open("w") as log:
            process = subprocess.Popen(["jags", "script"], cwd=folder, stdout=log, stderr=log)
            _, status, usage = os.wait4(process.pid, 0)
        if status or not (folder / f"{save[-1]}-index.txt").exists():
            raise RuntimeError((folder / "log").read_text())
        draws = {}
        for node in save:
            paths = (folder / f"{node}-chain{chain + 1}.txt" for chain in range(len(starts)))
            values = np.stack([np.loadtxt(path, usecols=1) for path in paths])
            for line in (folder / f"{node}-index.txt").read_text().splitlines():
                label, first, last = line.split()
                draws[label] = values[:, int(first) - 1 : int(last)]
    return JagsRun(draws, usage.ru_utime + usage.ru_stime)


def as_r(values: Mapping[str, ArrayLike]) -> str:
    """In the format of R's `dump`, which JAGS and Stan both read."""
    lines = []
    for name, value in values.items():
        array = np.asarray(value, dtype=float)
        numbers = ", ".join(map(repr, array.ravel(order="F").tolist()))
        text = f"c({numbers})" if numbers else "integer(0)"
        if array.ndim > 1:
            text = f"structure({text}, .Dim = c({', '.join(map(str, array.shape))}))"
        lines.append(f'"{name}" <- {text}\n')
    return "".join(lines)
