"""What `simbench compare` prints."""

from collections import Counter

import polars as pl
from rich.console import Console

from simbench.report.terminal import print_table, with_error

_NAMES = {"aic": "AIC", "aicc": "AICc", "elpd_loo": "LOO"}
_AIC = "Lower is better. Fits within about 2 of the best predict about as well as it does."
_LOO = (
    "LOO is the expected log predictive density: higher is better. A difference of less than twice "
    "its error may be chance, which the weights do not allow for."
)


def print_comparison(out: Console, table: pl.DataFrame) -> None:
    criterion = table["criterion"][0]
    names = [name for name in ("group", "fit", "estimator") if name in table.columns]
    rows = [
        [
            *(row[name] for name in names),
            f"{row['value']:.2f}",
            with_error(row["difference"], row["difference_se"] or None, 2),
            f"{row['weight']:.3f}",
        ]
        for row in table.iter_rows(named=True)
    ]
    out.print(f"{_conclusion(table)}\n")
    for row in table.drop_nulls("caution").iter_rows(named=True):
        place = ", ".join(row[name] for name in names[:-1])
        out.print(f"{place}: {row['caution']}.\n", style="yellow")
    print_table(
        out, [*names, _NAMES[criterion], "difference", "weight"], rows, text_columns=len(names)
    )
    out.print(f"\n{_LOO if criterion == 'elpd_loo' else _AIC}")


def _conclusion(table: pl.DataFrame) -> str:
    ranked = table.sort("weight", descending=True, maintain_order=True)
    if "group" in table.columns:
        best = ranked.unique("group", keep="first", maintain_order=True)
        name, times = Counter(best["fit"]).most_common(1)[0]
        return f"{name} predicts best in {times} of the {len(best)} groups."
    margin = 2 * pl.col("difference_se") if table["criterion"][0] == "elpd_loo" else pl.lit(2)
    close = ranked[1:].filter(pl.col("difference").abs() <= margin)["fit"].to_list()
    if close:
        return f"{ranked['fit'][0]} predicts best, but {' and '.join(close)} may do as well."
    return f"{ranked['fit'][0]} predicts best, and no other fit comes close."
