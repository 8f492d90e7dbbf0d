"""How a run grows: block G at ten times its replicates, and a million trivial fits.

It needs 2 idle cores. The argument `tenfold` or `million` runs one part, and any flags are passed
to block G's runs.
"""

import sys
import tempfile
from pathlib import Path

import simbench
from benchmarks.process_tree import measure


def main() -> None:
    flags = [word for word in sys.argv[1:] if word.startswith("-")]
    parts = {"tenfold": lambda scratch: _tenfold(scratch, flags), "million": _million}
    for part in [word for word in sys.argv[1:] if word not in flags] or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[part](Path(scratch))


def _tenfold(scratch: Path, flags: list[str]) -> None:
    """A first small run fills the caches, so that compiling does not flatter the ratio."""
    usages = [
        measure("run", "blockG", "--workers=2", f"--replicates={n}", *flags, out=scratch / str(n))
        for n in (1, 100, 1000)
    ]
    for n, usage in zip((100, 1000), usages[1:], strict=True):
        print(
            f"{n} replicates: {usage.wall_seconds:.0f} s, driver {usage.driver_bytes / 1e6:.0f} MB"
        )
    _, once, tenfold = usages
    print(
        f"time grows {tenfold.wall_seconds / once.wall_seconds:.1f}-fold (target 11), and the "
        f"driver's memory {tenfold.driver_bytes / once.driver_bytes:.2f}-fold (target 1.5)",
        flush=True,
    )


def _million(scratch: Path) -> None:
    study, out = Path(__file__).with_name("trivial") / "study.toml", scratch / "out"
    usage = measure("run", str(study), "--workers=2", out=out)
    fits = len(simbench.load(out).fits.filter(status="ok"))
    size = sum(path.stat().st_size for path in out.rglob("*.parquet"))
    print(
        f"{fits:,} fits in {usage.wall_seconds:.0f} s: {1000 * usage.cpu_seconds / fits:.2f} CPU"
        f" ms and {size / fits:.0f} bytes a fit; driver {usage.driver_bytes / 1e6:.0f} MB, peak "
        f"{usage.peak_bytes / 1e9:.1f} GB"
    )


if __name__ == "__main__":
    main()
