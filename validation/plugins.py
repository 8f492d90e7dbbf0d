"""Run `simbench check` on every bundled plugin, and on each family and perception."""

import sys

import simbench
from simbench.plugins.registry import Registry

VARIANTS = [
    *(
        ("time_to_detection", {"family": f, "mixture": True})
        for f in ("gamma", "weibull", "lognormal")
    ),
    *(("distance_removal", {"perception": kind}) for kind in ("event", "combined")),
]


def main() -> None:
    registry, passed = Registry(), True
    installed = {
        name
        for catalogue in (registry.scenarios, registry.estimators)
        for name in catalogue.names
        if not catalogue.origin(name).endswith(".py")
    }
    for name, options in [*((name, {}) for name in sorted(installed)), *VARIANTS]:
        checked = simbench.check(name, options=options)
        print(name, options or "", "passed" if checked.passed else "FAILED", flush=True)
        for _, check, result, detail in checked.table.iter_rows():
            if result != "passed" or "calibration" in check:
                print(f"  {check}, {result}: {detail}")
        passed &= checked.passed
    sys.exit(0 if passed else 1)


if __name__ == "__main__":
    main()
