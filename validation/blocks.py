"""Run blocks A to H in full: 99% of fits must be `ok`, and block G must match its reference."""

import sys

import polars as pl

from validation.publish import run
from validation.reference import reference


def main() -> None:
    expected = pl.read_csv(reference("double_sampling/blockG_expected.csv"))
    passed = True
    for block in sys.argv[1:] or "GABCDEFH":
        results = run(f"block{block}")
        fits = results.fits
        ok, tempered = len(fits.filter(status="ok")), len(fits.filter(engine="tempered"))
        print(
            f"block {block}: {ok} of {len(fits)} ok, {tempered} by the fallback, "
            f"least effective size {fits['ess'].to_numpy().min():.0f}",
            flush=True,
        )
        passed &= ok >= 0.99 * len(fits)
        if block == "G":
            passed &= _agrees(results.summary, expected)
    sys.exit(0 if passed else 1)


def _agrees(summary: pl.DataFrame, expected: pl.DataFrame) -> bool:
    keys = ["cell", "estimator", "quantity", "metric"]
    both = expected.join(summary.select(*keys, "value", "mcse"), keys, "left", suffix="_ours")
    error = (pl.col("mcse") ** 2 + pl.col("mcse_ours") ** 2).sqrt()
    both = both.with_columns(z=((pl.col("value_ours") - pl.col("value")) / error).abs())
    z = both["z"].to_numpy()
    print(
        f"  {(z <= 4).sum()} of {len(z)} within 4 combined standard errors; largest {z.max():.2f}"
    )
    for row in both.filter(pl.col("z").is_null() | (pl.col("z") > 4)).iter_rows():
        print("  miss:", *row)
    return bool((z <= 4).all())


if __name__ == "__main__":
    main()
