"""Measure errors and coverage by simulation, for docs/priors.md and docs/likelihoods.md.

python scripts/accuracy.py [weak|invalid3|invalid6|endogenous|judges|confounded|alike|lognormal ...]
"""

import sys

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

import ivbma_jax as ivb

# Designs that mix slowly get longer chains.
DRAWS = {"weak": 1000, "invalid3": 1600, "invalid6": 6000, "endogenous": 4000}
DRAWS |= {"judges": 1000, "confounded": 1000, "alike": 1000}


def log_normal(key: PRNGKeyArray) -> ivb.Replicate:
    """An effect of 1, with errors that are the exponentials of normals with correlation 0.6."""
    z1, z2, w1, w2, eta, nu = jax.random.normal(key, (6, 200))
    x = 0.5 * (z1 + z2) + jnp.exp(eta)
    y = x + w1 + jnp.exp(0.6 * eta + 0.8 * nu)
    return ivb.Replicate(y, x, jnp.stack([z1, z2], 1), jnp.stack([w1, w2], 1), {"Y": {"X": 1.0, "W1": 1.0}})


def main(names: list[str]) -> None:
    for name in names:
        if name == "lognormal":
            design = ivb.Design(log_normal)
            studies = {
                f"log-normal errors, errors={errors!r}": ivb.simulation_study(
                    200, design=design, errors=errors, warmup=500, draws=4000
                )
                for errors in ("normal", "mixture")
            }
        else:
            studies = {name: ivb.simulation_study(1000, design=name, draws=DRAWS[name])}
        for label, study in studies.items():
            print(f"\n{label}\n{study.effects().loc[study.endogenous[0]].round(3).to_string()}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or [*DRAWS, "lognormal"])
