"""Each part of the benchmark. It runs in a process of its own, on one subject, and prints a line."""

import dataclasses
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

import ivbma_jax as ivb
from ivbma_jax.run.mixing import mixing
from ivbma_jax.run.posterior import by_term
from ivbma_jax.studies import datasets

from . import problems, rivals
from .estimates import clusters as clusters
from .estimates import exposures as exposures
from .estimates import variants as variants
from .likelihoods import families as families
from .likelihoods import nuts as nuts
from .likelihoods import surveys as surveys
from .measure import Run, microseconds_per_iteration, peak_megabytes, run, slowest, timed
from .panels import fixed_effects as fixed_effects

# Enough for the NumPy sampler's slowest quantity to have some tens of effective draws.
_NUMPY_ITERATIONS = {"simulated": 20_000, "growth": 20_000, "margarine": 80_000, "card": 80_000}


def _numpy_rate(problem: problems.Problem, iterations: int, ours: Run) -> tuple[float, float]:
    """Its microseconds per iteration, and effective draws per second of the same quantities as ours."""
    seconds, (effects, masks) = timed(lambda: rivals.numpy_ivbma(problem, iterations))
    kept = slice(iterations // 10, None)
    ess = slowest(effects[None, kept], masks[None, kept][..., ours.undecided])
    return 1e6 * seconds / iterations, ess / (0.9 * seconds)


def _numpy_seconds(name: str, iterations: int) -> float:
    problem = problems.load(name)
    return timed(lambda: rivals.numpy_ivbma(problem, 8000))[0] * iterations / 8000


def samplers(name: str) -> str:
    """The baseline has the paper's prior, whichever ours has."""
    problem = problems.load(name)
    runs = {prior: run(problem, prior=prior, draws=8000) for prior in ("default", "paper")}
    microseconds, theirs = _numpy_rate(problem, _NUMPY_ITERATIONS[name], runs["paper"])
    lines = [
        f"{prior} prior: compile {ours.compile_seconds:.1f} s, {ours.microseconds:.1f} µs/iteration, "
        f"{ours.ess / 64_000:.3f} effective/draw, {ours.ess / ours.seconds:,.0f} effective/s, "
        f"{ours.ess / ours.seconds / theirs:,.0f}x"
        for prior, ours in runs.items()
    ]
    return "\n    ".join([f"NumPy {microseconds:.0f} µs/iteration, {theirs:.2f} effective/s", *lines])


def rivgibbs(name: str) -> str:
    problem = problems.load(name)
    if problem.X.shape[1] > 1 or not rivals.has_bayesm():
        return "skipped" + " (rivGibbs takes one endogenous variable)" * (problem.X.shape[1] > 1)
    ours = run(problem, prior="paper", average=False, draws=8000)
    seconds, draws = rivals.bayesm("rivGibbs", problem, 20_000)
    theirs, effect = mixing(draws[None, 1000:]), ours.fit.mixing("coef")
    rates = effect.ess[0] / ours.seconds, theirs.ess[0] / (0.95 * seconds)
    return (
        f"{ours.microseconds:.1f} µs/iteration, {rates[0]:,.0f} effective/s, β {effect.mean[0]:.3f}; "
        f"rivGibbs {seconds / 0.02:.0f} µs, "
        f"{rates[1]:,.0f} effective/s, β {theirs.mean[0]:.3f}: {rates[0] / rates[1]:,.0f}x"
    )


def rivdp(rows: str) -> str:
    if not rivals.has_bayesm():
        return "skipped"
    problem = problems.log_normal(int(rows), seed=0)
    ours = run(problem, 1, errors="mixture", average=False, chains=2, draws=8000)
    seconds, draws = rivals.bayesm("rivDP", problem, 8000)
    theirs, effect = mixing(draws[None, 500:]), ours.fit.mixing("coef")
    rates = effect.ess[0] / ours.seconds, theirs.ess[0] / seconds
    return (
        f"β {effect.mean[0]:.3f} ± {effect.sd[0]:.3f}, {ours.microseconds:.0f} µs/iteration, "
        f"{rates[0]:,.0f} effective/s; rivDP "
        f"{theirs.mean[0]:.3f} ± {theirs.sd[0]:.3f}, {seconds / 0.008:,.0f} µs, "
        f"{rates[1]:,.0f} effective/s: {rates[0] / rates[1]:.1f}x"
    )


def cores(name: str) -> str:
    """One core and two take turns, so that a change in the machine's load falls on both.

    Where virtual cores slow each other down, the ratio is less than the number of cores kept busy.
    """
    if not hasattr(os, "sched_setaffinity") or len(allowed := sorted(os.sched_getaffinity(0))) < 2:
        return "skipped: needs Linux and two cores"
    problem, seconds, busy = problems.load(name), [], []
    for count in (2, *(1, 2) * 7):
        for thread in os.listdir("/proc/self/task"):
            if Path("/proc/self/task", thread).exists():
                os.sched_setaffinity(int(thread), allowed[:count])
        worked = time.process_time()
        seconds.append(timed(lambda: ivb.fit_arrays(*problem.arrays, intercept=problem.intercept, progress=False))[0])
        busy.append((time.process_time() - worked) / seconds[-1])
    one, two = np.array(seconds[1::2]), np.array(seconds[2::2])
    return (
        f"one core {np.median(one):.2f} s, two {np.median(two):.2f} s with {np.median(busy[2::2]):.2f} busy: "
        f"{np.median(one / two):.2f}x"
    )


def command(name: str) -> str:
    with tempfile.TemporaryDirectory() as folder:
        datasets.load(name).to_csv(file := Path(folder, "data.csv"), index=False)
        arguments = [sys.executable, "-m", "ivbma_jax", "fit", file, datasets.APPLICATIONS[name].formula]
        environment = os.environ | {"IVBMA_CACHE": folder}
        (first, output), *later = (
            timed(lambda: subprocess.check_output(arguments, env=environment, text=True)) for _ in range(4)
        )
    baseline, again = _numpy_seconds(name, 200_000), np.median([seconds for seconds, _ in later])
    ess = output.partition("effective sample size ")[2].split()[0]
    return (
        f"first {first:.1f} s, later {again:.1f} s, least {ess} effective; "
        f"NumPy's 200,000 iterations {baseline:.0f} s: "
        f"{baseline / first:.1f}x and {baseline / again:.1f}x"
    )


def study(replicates: str) -> str:
    seconds, result = timed(lambda: ivb.simulation_study(int(replicates), progress=False))
    baseline = _numpy_seconds("simulated", int(replicates) * 50_000)
    ess = result.effects().loc[("X", "ivbma"), "median_ess"]
    return (
        f"{seconds:.1f} s with compilation, median {ess:,.0f} effective; NumPy {baseline:,.0f} s: "
        f"{baseline / seconds:.0f}x"
    )


def rows(count: str) -> str:
    """The sampling loop is timed apart from the one pass over the rows."""
    problem = problems.sparse(int(count), 28)
    ivb.fit_arrays(*(array[:1000] for array in problem.arrays), progress=False)
    tracemalloc.start()
    seconds, fit = timed(lambda: ivb.fit_arrays(*problem.arrays, draws=200, progress=False))
    extra = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    size = sum(array.nbytes for array in problem.arrays) / 1e6
    return (
        f"reading and a short run {seconds:.2f} s, then {microseconds_per_iteration(fit):.1f} µs/iteration; "
        f"{extra:.0f} MB beside {size:,.0f} MB of data"
    )


def columns(count: str) -> str:
    problem = problems.sparse(1000, int(count))
    ours = run(problem, 1, prior="paper", chains=4, warmup=100, draws=100_000 // int(count) * 2)
    rate = ours.ess / ours.seconds
    microseconds, theirs = _numpy_rate(problem, 100 * int(count), ours)
    return (
        f"compile {ours.compile_seconds:.1f} s, {ours.microseconds:,.0f} µs/iteration, "
        f"{rate:,.0f} effective/s, peak {peak_megabytes():,.0f} MB; "
        f"NumPy {microseconds:,.0f} µs, {theirs:.2f} effective/s: {rate / theirs:,.0f}x"
    )


def always_in(count: str) -> str:
    """Beside 24 candidates, this many controls are in every equation."""
    problem, further = problems.sparse(2000, 24), np.random.default_rng(1).normal(size=(2000, int(count)))
    always = [f"W{number + 1}" for number in range(int(count))]
    problem = problem._replace(W=np.hstack([further, problem.W]))
    ours = run(problem, 1, prior=ivb.Prior(always=always), chains=2, warmup=100, draws=4000)
    return f"{ours.microseconds:,.0f} µs/iteration"


def endogenous(count: str) -> str:
    ours = run(problems.sparse(1000, 44, int(count)), 1, chains=2, warmup=100, draws=500)
    return f"compile {ours.compile_seconds:.1f} s, {ours.microseconds:,.0f} µs/iteration"


def batches(width: str) -> str:
    ours = run(problems.load("simulated"), 1, prior="paper", chains=32, warmup=100, draws=500, batch=int(width))
    return f"compile {ours.compile_seconds:.1f} s, {ours.microseconds:.1f} µs/iteration"


def step(name: str) -> str:
    """A user's own scan of 256 vmapped steps, beside `fit`."""
    problem, chains, length = problems.load(name), 256, 120
    ours = run(problem, prior="paper", draws=4000)
    with jax.enable_x64(True):
        model = ivb.Model.from_arrays(*problem.arrays, intercept=problem.intercept, prior="paper")

        def iterate(states: ivb.State, key: PRNGKeyArray) -> tuple[ivb.State, ivb.State]:
            states = jax.vmap(ivb.step, (0, 0, None))(jax.random.split(key, chains), states, model)[0]
            return states, states

        advance = jax.jit(lambda states, key: jax.lax.scan(iterate, states, jax.random.split(key, length)))
        states = jax.vmap(ivb.init, (0, None))(jax.random.split(jax.random.key(0), chains), model)
        states = jax.block_until_ready(advance(states, jax.random.key(1)))[0]
        seconds, (_, kept) = timed(lambda: jax.block_until_ready(advance(states, jax.random.key(2))))
    draws = {name: np.asarray(leaf).swapaxes(0, 1) for name, leaf in kept.named_leaves().items()}
    ess = slowest(
        draws["outcome_coef"][..., : model.layout.endogenous], by_term(draws, "included")[..., ours.undecided]
    )
    ratio = seconds / ess / (ours.seconds / ours.ess)
    return f"{1e6 * seconds / chains / length:.0f} µs/iteration, {ratio:.1f} times the cost of fit"


def priors(name: str) -> str:
    """What the default slab costs, beside the independent one."""
    runs = {
        slab: run(problems.load(name), 1, prior=ivb.Prior(slab=slab), draws=8000)
        for slab in ("correlated", "independent")
    }
    return "; ".join(
        f"{slab} {own.microseconds:.0f} µs/iteration, {own.ess / own.seconds:,.0f} effective/s"
        for slab, own in runs.items()
    )


def fallback(count: str) -> str:
    """What a JAX without the one-kernel trick would cost, on the schedule that `fit` would choose and on each."""
    problem, rates = problems.sparse(1000, int(count)), {}
    for name, switch, batch in (
        ("one kernel", "auto", None),
        ("without", "off", None),
        ("1", "off", 1),
        ("8", "off", 8),
    ):
        os.environ["IVBMA_ONE_KERNEL"] = switch
        ours = run(problem, 1, warmup=100, draws=1000, batch=batch)
        rates[f"batch={name}" if batch else name] = ours.ess / ours.seconds
    return ", ".join(f"{name} {rate:,.0f}" for name, rate in rates.items()) + " effective/s"


def verdict(name: str) -> str:
    ours = run(problems.load(name), 1, prior="paper", draws=8000)
    seconds = np.median([timed(lambda: dataclasses.replace(ours.fit).convergence)[0] for _ in range(5)])
    return f"{1000 * seconds:.0f} ms, {seconds / ours.seconds:.0%} of the fit"


def gpu(_: str) -> str:
    script = Path(__file__).parents[1] / "gpu_cost.py"
    return "\n" + subprocess.run([sys.executable, script], stdout=subprocess.PIPE, text=True).stdout.rstrip()
