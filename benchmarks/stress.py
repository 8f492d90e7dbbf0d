"""The time and memory of `simbench stress` with no options, on two real surveys.

It needs 2 idle cores, and SIMBENCH_REFERENCE set to the folder of reference data. The targets are
2 minutes for the mallards, 5 for the Grande Ronde, and 4 GB.
"""

import tempfile
from pathlib import Path

from benchmarks.process_tree import measure
from other_programs.field_surveys import SURVEYS

_TARGETS = {"mallard": 120, "grande_ronde": 300}


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        for name, target in _TARGETS.items():
            SURVEYS[name].fit(fit := Path(scratch, name))
            usage = measure("stress", str(fit), out=Path(scratch, f"{name}_stress"))
            print(
                f"{name}: {usage.wall_seconds:.0f} s, which is {usage.wall_seconds / target:.2f} "
                f"of the target; peak {usage.peak_bytes / 1e9:.1f} GB"
            )


if __name__ == "__main__":
    main()
