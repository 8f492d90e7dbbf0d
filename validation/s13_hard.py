"""Settle `s13_hard.csv`, on which two earlier samplers disagreed, with long NUTS runs.

The NUTS chains run on the model with N and the choice of terms summed out, from starts spread
uniformly over (-2, 2) on every unconstrained scale. JAGS, which shares no code with simbench,
starts from intercepts on both sides of the disputed values. About 15 minutes on 2 cores.
"""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl

import simbench
from other_programs.jags_double_sampling import fit_in_jags
from simbench import inference
from simbench.inference.logit_mixed.nuts import nuts
from simbench.inference.logit_mixed.regression import model_of
from simbench_estimators.double_sampling.captures import CaptureModel
from simbench_estimators.double_sampling.integrated import Integrated
from validation.reference import reference

CHAINS, DRAWS = 8, 3000


def main() -> None:
    path = reference("double_sampling/s13_hard.csv")
    survey = simbench.Survey(pl.read_csv(path, infer_schema_length=None))
    data, estimator = simbench.DoubleSample.read(survey), Integrated()
    design = inference.build_design(estimator.detection, survey, data.train)
    counts = estimator.abundance(CaptureModel("Mt"), data.count[data.train], data.histories)
    model = model_of(design, counts, estimator.priors, selection=True)

    with ThreadPoolExecutor() as pool:
        started = pool.submit(
            fit_in_jags, survey.table, "integrated", intercepts=(-1, 1, 2, 4), iterations=90_000
        )
        posterior = nuts(model, np.random.default_rng(1), ess=DRAWS, chains=CHAINS)
    jags = started.result()
    by_jags = np.concatenate([jags.node("beta"), jags.node("sigma_site")])
    print(f"NUTS, {posterior.draws.beta.shape[:2]} chains by draws: {posterior.diagnostics}")
    print("  intercept by chain:", posterior.draws.beta[..., 0].mean(axis=1).round(2))
    print(f"JAGS: {inference.diagnose(by_jags)}")
    print("  intercept by chain:", by_jags[0].mean(axis=1).round(2))

    draws = posterior.pooled
    fit = simbench.fit(path, "integrated").estimates
    values = np.column_stack([draws.beta, draws.sigma])
    table = pl.DataFrame(
        {
            "term": [*design.names, "sigma_site"],
            "nuts": values.mean(axis=0),
            "nuts_sd": values.std(axis=0),
            "simbench": fit.filter(pl.col("quantity").is_in(["beta", "sigma_site"]))["mean"],
            "jags": by_jags.mean(axis=(1, 2)),
            "nuts_inclusion": [None, *draws.included[:, 1:].mean(axis=0), None],
            "simbench_inclusion": [None, *fit.filter(quantity="inclusion")["mean"], None],
        }
    )
    with pl.Config(float_precision=3, tbl_rows=-1, tbl_hide_column_data_types=True):
        print(table)
    psi = 1 / (1 + np.exp(-model.logits(draws)))
    psi_gap = abs(fit.filter(quantity="psi_train")["mean"].to_numpy() - psi.mean(0)) / psi.std(0)
    gap = ((table["simbench"] - table["nuts"]).abs() / table["nuts_sd"]).to_numpy().max()
    inclusion = (
        (table["simbench_inclusion"] - table["nuts_inclusion"]).abs().drop_nulls().to_numpy()
    )
    print(
        f"Largest gaps from NUTS: {gap:.3f} sd in coefficients, {psi_gap.max():.3f} sd in psi, "
        f"{inclusion.max():.3f} in inclusion"
    )
    agree = gap < 0.2 and psi_gap.max() < 0.2 and inclusion.max() < 0.05
    sys.exit(0 if agree and posterior.diagnostics.converged else 1)


if __name__ == "__main__":
    main()
