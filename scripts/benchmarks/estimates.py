"""The likelihoods of estimates: clustered and robust errors beside a plain fit, and many variants."""

import tracemalloc
from typing import Any

import numpy as np

import ivbma_jax as ivb
from ivbma_jax.data.arrays import from_arrays
from ivbma_jax.run.settings import Settings

from .measure import microseconds_per_iteration, timed

ROWS = 1_000_000


def clusters(subject: str) -> str:
    """The subject is "CLUSTERSxCOLUMNS", where "robust" may stand for the clusters. Memory is beyond the data's own."""
    count, columns = subject.split("x")
    rng = np.random.default_rng(0)
    z, w = np.hsplit(rng.standard_normal((ROWS, int(columns)), np.float32), [4])
    eta, nu = rng.normal(size=(2, ROWS))
    x = z[:, 0] + w[:, 0] + eta
    arrays = (0.5 * x + w[:, 0] + 0.5 * eta + nu, x, z, w)
    chosen = {"robust": True} if count == "robust" else {"cluster": rng.integers(int(count), size=ROWS)}

    def costs(**options: Any) -> np.ndarray:
        def set_up() -> None:
            Settings().model(from_arrays(*arrays, **options))

        tracemalloc.start()
        set_up()
        megabytes = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        fit = ivb.fit_arrays(*arrays, draws=100, progress=False, **options)
        microseconds = microseconds_per_iteration(fit)
        return np.array([timed(set_up)[0], megabytes, microseconds])

    plain, ours = costs(), costs(**chosen)
    units = ("s to set up", "MB", "µs an iteration")
    return "; ".join(f"{a:.3g} {unit}, {a / b:.1f} times plain" for a, b, unit in zip(ours, plain, units, strict=True))


def variants(subject: str) -> str:
    """The subject is a number of variants, of which a tenth are pleiotropic. Each time includes compiling."""
    rng, count = np.random.default_rng(0), int(subject)
    sx, sy = rng.uniform(0.002, 0.004, count), rng.uniform(0.008, 0.016, count)
    gamma = sx * (5 + rng.exponential(3, count)) * rng.choice([-1, 1], count)
    direct = 6 * sy * rng.normal(size=count) * (np.arange(count) % 10 == 0)
    data = {"x": rng.normal(gamma, sx), "y": rng.normal(0.5 * gamma + direct, sy), "sx": sx, "sy": sy}

    def line(label: str, **options: Any) -> str:
        seconds, fit = timed(
            lambda: ivb.fit_summary("y ~ x", data, se={"y": "sy", "x": "sx"}, progress=False, **options)
        )
        return f"{label} {seconds:.1f} s, {fit.convergence.ess:,.0f} effective draws"

    doubtful = ivb.Prior(doubtful_instruments=True)
    return "; ".join([line("default"), line("no averaging", average=False), line("all doubtful", prior=doubtful)])


def exposures(subject: str) -> str:
    """The subject is variants x exposures. Those are correlated, and one has an effect. The time includes compiling."""
    rng, (count, width) = np.random.default_rng(0), map(int, subject.split("x"))
    gamma = 0.04 * (rng.normal(size=(count, width)) + rng.normal(size=(count, 1)))
    data = {f"x{index}": rng.normal(column, 0.005) for index, column in enumerate(gamma.T)}
    formula, se = f"y ~ {' + '.join(data)}", dict.fromkeys(data, "sx") | {"y": "sy"}
    data |= {"y": rng.normal(0.3 * gamma[:, 0], 0.01), "sx": np.full(count, 0.005), "sy": np.full(count, 0.01)}
    prior = ivb.Prior(select_endogenous=True)
    seconds, fit = timed(lambda: ivb.fit_summary(formula, data, se=se, prior=prior, progress=False))
    return f"{seconds:.1f} s. {fit.convergence}"
