"""Are the designs for a trend and for occupancy within 10% of the large-sample formulas?

Each is searched once, with the default seed. Arguments choose the cases whose names hold one of
them, such as `trend`.
"""

import sys
import tempfile

import simbench
from other_programs import planning_formulas as formulas

CASES = {
    "trend, sites, alpha 0.05": formulas.trend_sites(0.05),
    "trend, sites, alpha 0.2": formulas.trend_sites(0.2),
    "trend, sites, alpha 0.01 one-sided": formulas.trend_sites(0.01, "less"),
    "trend, smallest decline, alpha 0.1": formulas.smallest_trend(0.1),
    "occupancy, sites, alpha 0.05": formulas.occupancy_sites(0.05),
    "occupancy, sites, alpha 0.2": formulas.occupancy_sites(0.2),
    "occupancy, sites, cv 0.08": formulas.occupancy_precision(0.08),
}
MOST_APART = 0.1


def main() -> None:
    chosen = [name for name in CASES if any(word in name for word in sys.argv[1:] or [""])]
    if not chosen:
        sys.exit(f"No case has those words. The cases are: {'; '.join(CASES)}.")
    agreements = [_agrees(name) for name in chosen]
    sys.exit(0 if all(agreements) else 1)


def _agrees(name: str) -> bool:
    keys, sought, expected = CASES[name]
    with tempfile.TemporaryDirectory() as scratch:
        answer = simbench.design(keys, out=scratch, workers=1).answer
    if not answer["feasible"]:
        print(f"{name}: {answer['sentence']}", flush=True)
        return False
    found, (low, high) = answer["recommended"][sought], answer["range"][sought]
    print(
        f"{name}: {found:g} (95% range {low:g} to {high:g}); the formula gives {expected:.4g}; "
        f"{found / expected - 1:+.1%}, from {answer['fits']:,} fits",
        flush=True,
    )
    return bool(abs(found / expected - 1) <= MOST_APART)


if __name__ == "__main__":
    main()
