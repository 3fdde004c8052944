"""The likelihoods that read every row in each iteration, beside their normal approximation and NumPyro's NUTS."""

import importlib.util
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import psutil
from jaxtyping import Float
from scipy import special

import ivbma_jax as ivb
from ivbma_jax.run.mixing import mixing

from . import rivals
from .measure import Run, run, timed
from .problems import Problem

_ROWS = 10_000, 100_000
_WARMUP = 150
_EXACT_DRAWS = 2000


def survey(rows: int) -> Problem:
    """Five instruments and ten controls, two of each of which matter. The errors' correlation is 0.5."""
    rng = np.random.default_rng(0)
    z, w, (eta, nu) = rng.normal(size=(rows, 5)), rng.normal(size=(rows, 10)), rng.normal(size=(2, rows))
    x = 0.5 * (z[:, 0] + z[:, 1] + w[:, 0]) + eta
    return Problem(0.5 * (x + w[:, 0] + eta) + 0.3 * w[:, 1] + 0.87 * nu, x[:, None], z, w)


def observe(kind: str, problem: Problem) -> tuple[np.ndarray, dict[str, Any]]:
    """What is seen of the problem's outcome, and the options that fit it."""
    y, rng = problem.y, np.random.default_rng(1)
    other, share = problem.W[:, 2] - 0.3 * problem.X[:, 0] + rng.normal(size=len(y)), special.expit(y / 2)
    if kind in ("t", "mixture"):
        return y + rng.standard_t(3, len(y)), {"errors": kind}
    if kind == "two outcomes":
        return np.c_[y > 0, other], {"families": {"Y1": "probit"}}
    seen = {
        "probit": 1.0 * (y > 0),
        "tobit": y.clip(0),
        "ordered": np.digitize(y, [-1.5, -0.3, 0.5, 1.7]),
        "multinomial": np.argmax([rng.normal(size=len(y)), y, other], axis=0),
        "count": rng.poisson(np.exp(y / 2)),
        "fraction": rng.beta(20 * share, 20 * (1 - share)),
    }
    return seen[kind], {"families": {"Y": kind}}


def families(subject: str) -> str:
    """One chain, and so one core, after its warm-up. The subject is a likelihood, and may add ":ROWS"."""
    kind, *sizes = subject.split(":")
    problems = [survey(int(rows)) for rows in sizes or _ROWS]

    def warm_up(problem: Problem) -> ivb.Fit:
        y, options = observe(kind, problem)
        return ivb.fit_arrays(y, *problem.arrays[1:], chains=1, warmup=_WARMUP, draws=8, progress=False, **options)

    with ThreadPoolExecutor() as pool:  # compiling takes longer than all the rest
        fits = list(pool.map(warm_up, problems))
    return "".join(f"\n    {_cost(fit, problem)}" for fit, problem in zip(fits, problems, strict=True))


def _cost(warm: ivb.Fit, problem: Problem) -> str:
    """The yardstick is an iteration of the paper's sampler in NumPy, on the same rows with Gaussian errors."""
    rows = len(problem.y)
    draws, megabytes = 2000 if rows <= _ROWS[0] else 600, 0.0
    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(timed, lambda: warm.extend(draws, progress=False))
        while not (done := wait([job], timeout=0.05).done) or not megabytes:
            megabytes = max(megabytes, psutil.Process().memory_info().rss / 1e6)
    seconds, fit = done.pop().result()
    rate, iterations = Run(fit, seconds, seconds).ess / fit.shape[1], min(max(5_000_000 // rows, 50), 500)
    yardstick = timed(lambda: rivals.numpy_ivbma(problem, iterations))[0] / iterations
    slowest, per_second = fit.convergence.ess / fit.shape[1], rate * draws / seconds
    return (
        f"{rows:,} rows: {1e9 * seconds / draws / rows:.0f} ns a row, {rate:.2f} effective/draw ({slowest:.2f} for the "
        f"slowest of all), {per_second:,.0f} effective/s, {per_second * yardstick:.2f} per NumPy iteration, "
        f"peak {megabytes:,.0f} MB"
    )


def surveys(kind: str) -> str:
    """Whole default calls with `approximate=True` on 100,000 rows, beside one exact chain after its warm-up.

    Only the approximation is charged for its set-up, warm-up and checks. Neither is charged for compiling.
    """
    problem = survey(_ROWS[1])
    y, options = observe(kind, problem)
    problem = problem._replace(y=y)
    quick = run(problem, approximate=True, **options)
    warm = ivb.fit_arrays(*problem.arrays, chains=1, warmup=_WARMUP, draws=8, progress=False, **options)
    seconds, fit = timed(lambda: warm.extend(_EXACT_DRAWS, progress=False))
    ours, exact = quick.ess / quick.seconds, Run(fit, seconds, seconds).ess / seconds
    near, effect = (mixing(each.draws["outcome_coef"][..., :1]) for each in (quick.fit, fit))
    return (
        f"{ours:,.0f} effective/s in {quick.seconds:.1f} s, against the exact sampler's {exact:,.0f}: "
        f"{ours / exact:.0f}x. The effects differ by {abs(near.mean[0] - effect.mean[0]) / effect.sd[0]:.2f} sd "
        f"(± {effect.ess[0] ** -0.5:.2f}), and their sds by a factor of {near.sd[0] / effect.sd[0]:.2f}"
    )


def nuts(rows: str) -> str:
    """The same posterior, without averaging and under the paper's prior. Neither side's warm-up is timed."""
    if importlib.util.find_spec("numpyro") is None:
        return "skipped: install numpyro"
    problem = survey(int(rows))
    problem = problem._replace(y=1.0 * (problem.y > 0))
    options: dict[str, Any] = {"families": {"Y": "probit"}, "prior": "paper", "average": False, "chains": 1}
    warm = ivb.fit_arrays(*problem.arrays, warmup=500, draws=8, progress=False, **options)
    seconds, fit = timed(lambda: warm.extend(8000, progress=False))
    with jax.enable_x64(True):
        runs = {"ours": (seconds, fit.draws["outcome_coef"][0, :, 0]), "NUTS": _nuts(problem, 1000)}
    lines, rates = [], []
    for name, (seconds, effects) in runs.items():
        effect = mixing(effects[None, :, None])
        mean, sd, ess = effect.mean[0], effect.sd[0], effect.ess[0]
        rates.append(ess / seconds)
        lines.append(f"{name} β {mean:.4f} (± {sd / ess**0.5:.4f}), sd {sd:.4f}, {rates[-1]:,.0f} effective/s")
    return f"{'; '.join(lines)}: {rates[0] / rates[1]:.1f}x"


def _nuts(problem: Problem, draws: int) -> tuple[float, Float[np.ndarray, " draws"]]:
    """With a dense mass matrix, adapted for half as many steps, and with the latent values integrated out."""
    from numpyro.infer import NUTS

    kernel = NUTS(lambda: _probit(problem), dense_mass=True)
    state = kernel.init(jax.random.key(0), draws // 2, model_args=(), model_kwargs={})

    def advance(state: Any, _: None) -> tuple[Any, Any]:
        state = kernel.sample(state, (), {})
        return state, state.z

    run = jax.jit(lambda state: jax.lax.scan(advance, state, length=draws)).lower(state).compile()
    state = jax.block_until_ready(run(state)[0])
    seconds, (_, kept) = timed(lambda: jax.block_until_ready(run(state)))
    return seconds, np.asarray(jax.vmap(kernel.postprocess_fn((), {}))(kept)["effect"])


def _probit(problem: Problem) -> None:
    """The paper's prior exactly. The outcome equation is divided by √ξ, so that the likelihood sees no free scale."""
    import numpyro
    from numpyro import distributions

    x, outcome, stage = problem.X[:, 0], np.c_[problem.X, problem.controls], np.c_[problem.controls, problem.Z]
    inverse_xi = numpyro.sample("inverse_xi", distributions.Gamma(2.0, 0.5))
    coef = numpyro.sample("coef", distributions.Normal(0, jnp.sqrt(inverse_xi)).expand([outcome.shape[1]]))
    endogeneity = numpyro.sample("endogeneity", distributions.Normal())
    variance = numpyro.sample("variance", distributions.InverseGamma(1.5, 0.5))
    errors = x - stage @ numpyro.sample("stage", distributions.Normal().expand([stage.shape[1]]))
    index = (2 * problem.y - 1) * (outcome @ coef + endogeneity * errors)
    numpyro.factor("x", -(len(x) * jnp.log(variance) + errors @ errors / variance) / 2)
    numpyro.factor("y", jax.scipy.special.log_ndtr(index).sum())
    numpyro.deterministic("effect", coef[0] / jnp.sqrt(1 + endogeneity**2 * variance))
