"""The samplers that ours is timed against."""

import functools
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float

from .problems import Problem

_BAYESM = """
arguments <- commandArgs(TRUE); setwd(arguments[1]); set.seed(1)
table <- function(name) unname(as.matrix(read.table(name)))
data <- list(y = c(table("y")), x = c(table("x")), z = table("z"), w = table("w"))
mcmc <- list(R = as.integer(arguments[3]), nprint = 0)
prior <- list(Ad = diag(ncol(data$z)), Abg = diag(ncol(data$w) + 1))
seconds <- system.time(
  draws <- if (arguments[2] == "rivGibbs") bayesm::rivGibbs(data, c(prior, list(nu = 4, V = diag(2))), mcmc)
           else bayesm::rivDP(Data = data, Mcmc = mcmc)
)[["elapsed"]]
write(c(seconds, draws$betadraw), "result", 1)
"""


def numpy_ivbma(
    problem: Problem, iterations: int
) -> tuple[Float[np.ndarray, "draws endogenous"], Bool[np.ndarray, "draws terms"]]:
    """The paper's algorithm and prior on the full rows, with one proposed flip per equation: effects and masks.

    Like the R package, it does not enforce the identification rule. It starts from the empty model.
    """
    rng = np.random.default_rng(0)
    responses = np.c_[problem.y, problem.X]
    rows, equations = responses.shape
    designs = [np.c_[problem.X, problem.controls], *[np.c_[problem.controls, problem.Z]] * (equations - 1)]
    included = [np.zeros(design.shape[1], bool) for design in designs]
    errors, precision, effects, masks = responses.copy(), np.eye(equations), [], []
    for _ in range(iterations):
        for j, design in enumerate(designs):
            weight = precision[j, j]
            target = responses[:, j] - errors[:, j] + errors @ precision[j] / weight
            proposal = included[j].copy()
            proposal[rng.integers(len(proposal))] ^= True
            stay, move = (_regress(design[:, mask], target, weight) for mask in (included[j], proposal))
            if move[0] - stay[0] > -rng.exponential():
                included[j], stay = proposal, move
            _, root, white = stay
            coef = np.zeros(len(proposal))
            coef[included[j]] = np.linalg.solve(root.T, white + rng.standard_normal(len(white)))
            errors[:, j] = responses[:, j] - design @ coef
            if j == 0:
                effects.append(coef[: equations - 1])
        normal = np.tril(rng.standard_normal((equations, equations)), -1)
        chi = np.sqrt(rng.chisquare(rows + equations + 2 - np.arange(equations)))
        factor = np.linalg.solve(np.linalg.cholesky(errors.T @ errors + np.eye(equations)).T, normal + np.diag(chi))
        precision = factor @ factor.T
        masks.append(np.concatenate(included))
    return np.array(effects), np.array(masks)


def _regress(columns: np.ndarray, target: np.ndarray, weight: float) -> tuple[float, np.ndarray, np.ndarray]:
    """The log marginal likelihood, the posterior precision's Cholesky factor, and the whitened mean."""
    root = np.linalg.cholesky(weight * (columns.T @ columns) + np.eye(columns.shape[1]))
    white = np.linalg.solve(root, weight * (target @ columns))
    return white @ white / 2 - np.log(np.diag(root)).sum(), root, white


@functools.cache
def has_bayesm() -> bool:
    found = (
        bool(shutil.which("Rscript"))
        and not subprocess.run(["Rscript", "-e", "library(bayesm)"], capture_output=True).returncode
    )
    if not found:
        print("Skipping bayesm: R or its bayesm package is not installed (Debian: r-cran-bayesm).")
    return found


def bayesm(sampler: str, problem: Problem, iterations: int) -> tuple[float, Float[np.ndarray, " draws"]]:
    """The seconds that rivGibbs (under the paper's prior) or rivDP (under its own) took, and its draws of β."""
    controls = problem.controls if sampler == "rivGibbs" else problem.W  # rivDP's means are its intercepts
    with tempfile.TemporaryDirectory() as folder:
        for name, values in {
            "y": problem.y,
            "x": problem.X,
            "z": np.c_[controls, problem.Z],
            "w": controls,
        }.items():
            np.savetxt(Path(folder, name), values)
        (script := Path(folder, "run.R")).write_text(_BAYESM)
        subprocess.run(["Rscript", script, folder, sampler, str(iterations)], check=True, capture_output=True)
        result = np.loadtxt(Path(folder, "result"))
    return result[0], result[1:]
