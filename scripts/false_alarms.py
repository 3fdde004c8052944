"""How often the second opinion and the warning on decisive rows go off when the model is right, for docs/analysis.md.

python scripts/false_alarms.py [REPLICATES] [DESIGN ...]
"""

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd

import ivbma_jax as ivb

# Each design's rows, instruments, concentration parameter, controls, and options.
DESIGNS: dict[str, tuple[int, int, float, int, dict[str, Any]]] = {
    "strong": (500, 2, 200, 6, {}),
    "weak": (500, 2, 8, 6, {}),
    "many weak instruments": (1500, 40, 80, 2, {}),
    "few rows": (60, 3, 60, 20, {}),
    "heteroskedastic": (500, 2, 200, 6, {"robust": True}),
    "clustered": (1000, 2, 400, 6, {"cluster": "group"}),
    "t errors": (500, 2, 200, 6, {"errors": "t"}),
    "probit outcome": (1000, 2, 400, 6, {"families": {"y": "probit"}}),
    "count outcome": (1000, 2, 400, 6, {"families": {"y": "count"}}),
    "two probits": (1000, 2, 400, 6, {"families": {"y": "probit", "x": "probit"}}),
}
SIGNS = {"second opinion": "beyond chance", "decisive rows": "the effect of 'x': without"}


def simulate(random: np.random.Generator, design: str) -> pd.DataFrame:
    """An effect of 0.5, errors that correlate by 0.6, and two controls that matter."""
    rows, instruments, strength, controls, options = DESIGNS[design]
    normal, group = random.normal(size=(rows, instruments + controls + 2)), np.arange(rows) // 20
    if "cluster" in options:
        normal = (normal + random.normal(size=normal.shape)[group]) / np.sqrt(2)
    z, w, errors = np.split(normal, [instruments, -2], axis=1)
    if "robust" in options:
        errors *= np.sqrt(0.2 + 0.8 * z[:, :1] ** 2)
    if "errors" in options:
        errors /= np.sqrt(random.chisquare(4, (rows, 1)) / 4)
    (eta, nu), families = errors.T, options.get("families", {})
    x = z.sum(1) * np.sqrt(strength / rows / instruments) + 0.5 * w[:, 0] + eta
    x = 1.0 * (x > 0) if "x" in families else x
    y = 0.5 * x + 0.3 * (w[:, 0] + w[:, 1]) + 0.6 * eta + 0.8 * nu
    if "y" in families:
        y = 1.0 * (y > 0.5) if families["y"] == "probit" else random.poisson(np.exp(y / 2))
    return pd.DataFrame(z).add_prefix("z").join(pd.DataFrame(w).add_prefix("w")).assign(y=y, x=x, group=group)


def main(replicates: int, designs: list[str]) -> None:
    warnings.simplefilter("ignore")
    for design in designs:
        random, texts = np.random.default_rng(0), []
        for _ in range(replicates):
            frame = simulate(random, design)
            formula = f"y ~ {' + '.join(frame.filter(like='w'))} + [x ~ {' + '.join(frame.filter(like='z'))}]"
            fit = ivb.fit(formula, frame, chains=2, warmup=200, draws=400, progress=False, **DESIGNS[design][4])
            texts.append(" ".join(str(fit).split()))
        rates = (f"{name} {np.mean([sign in text for text in texts]):.1%}" for name, sign in SIGNS.items())
        print(f"{design}: {', '.join(rates)}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200, sys.argv[2:] or list(DESIGNS))
