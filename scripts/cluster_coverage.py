"""How often 95% intervals cover the effect when errors are clustered or heteroskedastic.

    python scripts/cluster_coverage.py [REPLICATES] [--families [FAMILY ...]]

Each data set has 1,000 rows, six controls of which four are useless, and four instruments unless more are stated.
Half of each regressor's variance, and 30% of each error's, is shared within clusters. With --families, the outcome is
the latent value of each family in turn.
"""

import argparse
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray
from scipy.special import expit

import ivbma_jax as ivb
from ivbma_jax.data.arrays import from_arrays
from ivbma_jax.run.sampling import sample_many
from ivbma_jax.run.settings import Settings

ROWS = np.arange(1000)
USELESS = ["W3", "W4", "W5", "W6"]


class Case(NamedTuple):
    """`ways` holds each row's cluster in each way, and is empty for independent rows."""

    ways: tuple[np.ndarray, ...] = ()
    heteroskedastic: bool = False
    instruments: int = 4
    endogenous: int = 1

    def normals(self, key: PRNGKeyArray, columns: int, share: float) -> Array:
        own, *common = jax.random.normal(key, (1 + len(self.ways), len(ROWS), columns))
        parts = [
            values[codes] * (share / len(self.ways)) ** 0.5 for values, codes in zip(common, self.ways, strict=True)
        ]
        return own * (1 - share * bool(self.ways)) ** 0.5 + sum(parts)

    def design(self, allowed_for: bool) -> ivb.Design:
        def simulate(key: PRNGKeyArray) -> ivb.Replicate:
            regressor_key, error_key = jax.random.split(key)
            w, z = jnp.split(self.normals(regressor_key, 6 + self.instruments, 0.5), [6], axis=1)
            errors = self.normals(error_key, 1 + self.endogenous, 0.3)
            errors *= jnp.sqrt(0.2 + 0.8 * z[:, :1] ** 2) if self.heteroskedastic else 1
            x = 0.5 * z[:, : 2 * self.endogenous : 2] + 0.25 * z[:, 1 : 2 * self.endogenous : 2] + 0.5 * w[:, :1]
            x += errors[:, 1:]
            y = 0.5 * (x + errors[:, 1:]).sum(1) + 0.5 * w[:, 0] + 0.3 * w[:, 1] + 0.75**0.5 * errors[:, 0]
            effects = dict.fromkeys(["X"] if self.endogenous == 1 else ["X1", "X2"], 0.5)
            return ivb.Replicate(y, x, z, w, {"Y": effects | {"W1": 0.5, "W2": 0.3}})

        cluster = np.column_stack(self.ways) if allowed_for and self.ways else None
        return ivb.Design(simulate, cluster=cluster, robust=allowed_for and not self.ways)


CASES = {
    "Independent": Case(),
    "Heteroskedastic": Case(heteroskedastic=True),
    "50 clusters": Case((ROWS // 20,)),
    "20 clusters": Case((ROWS // 50,)),
    "50 clusters of 3 to 62 rows": Case((np.floor(50 * np.log1p(ROWS / 50) / np.log(21)).astype(int),)),
    "40 by 25 clusters, two ways": Case((ROWS // 25, ROWS % 25)),
    "50 clusters, two endogenous variables": Case((ROWS // 20,), endogenous=2),
}


def figures(case: Case, allowed_for: bool, replicates: int) -> dict[str, float]:
    with warnings.catch_warnings(action="ignore", category=ivb.ConvergenceWarning):  # short chains add a little noise
        study = ivb.simulation_study(replicates, design=case.design(allowed_for), draws=500, progress=False)
    effects = study.effects().groupby("method").mean()
    pips = study.replicates.loc["ivbma"].xs("Y", level="equation")["pip"]
    return {
        "coverage": effects.loc["ivbma", "coverage"],
        "sd": effects.loc["ivbma", "median_sd"],
        "useless pip": pips[pips.index.isin(USELESS, level="variable")].mean(),
        "2SLS coverage": effects.loc["2sls", "coverage"],
    }


OBSERVED = {
    "probit": lambda latent, random: 1.0 * (latent > 0),
    "ordered": lambda latent, random: np.digitize(latent, [-1, 0, 1]),
    "tobit": lambda latent, random: latent.clip(0),
    "count": lambda latent, random: random.poisson(np.exp(latent)),
    "fraction": lambda latent, random: random.beta(20 * expit(latent), 20 * expit(-latent)),
}
# Each design's case, and whether its dependence or its sampling is allowed for.
SURVEYS = {
    "50 clusters, ignored": ("50 clusters", False),
    "50 clusters": ("50 clusters", True),
    "20 clusters": ("20 clusters", True),
    "two ways": ("40 by 25 clusters, two ways", True),
    "sampling weights": ("Independent", True),
}


def family_coverage(family: str, case: Case, allowed_for: bool, replicates: int) -> float:
    """Independent rows are sampled by their outcome: one below the mean is kept with probability 1/3."""
    simulate, problems = jax.jit(case.design(False).simulate), []
    settings = Settings.parse(families={"Y": family}, approximate=True, chains=1, warmup=200)
    for seed in range(replicates):
        random = np.random.default_rng(seed)
        latent, x, z, w = (np.array(part, float) for part in simulate(jax.random.key(seed))[:4])
        y = OBSERVED[family](latent, random)
        if case.ways:
            data = from_arrays(y, x, z, w, cluster=np.column_stack(case.ways) if allowed_for else None)
        else:
            weights = np.where(y > y.mean(), 1.0, 3.0)
            kept = random.random(len(y)) < 1 / weights
            data = from_arrays(y[kept], x[kept], z[kept], w[kept], weights=weights[kept], robust=True)
        problems.append((data, settings))
    effects = [fit.pooled("outcome_coef")[:, 0] for fit in sample_many(problems, 500, progress=False)]
    lower, upper = np.quantile(effects, [0.025, 0.975], axis=1)
    return float(np.mean((lower < 0.5) & (upper > 0.5)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("replicates", nargs="?", type=int, default=400)
    parser.add_argument("--families", nargs="*", metavar="FAMILY", help=", ".join(OBSERVED))
    count, families = vars(parser.parse_args()).values()
    if families is not None:
        for family in families or OBSERVED:
            found = {name: family_coverage(family, CASES[case], on, count) for name, (case, on) in SURVEYS.items()}
            print(f"{family}: {'; '.join(f'{name} {share:.3f}' for name, share in found.items())}", flush=True)
    else:
        for name, case in CASES.items():
            table = pd.DataFrame({"plain": figures(case, False, count), "allowed for": figures(case, True, count)})
            print(f"{name}\n{table.T.round(3)}\n", flush=True)
    print(f"A coverage of 0.95 has a standard error of {(0.95 * 0.05 / count) ** 0.5:.3f}.")
