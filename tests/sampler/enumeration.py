"""Exact posteriors without MCMC, written from docs/method.md and docs/priors.md without the package's help.

    python tests/sampler/enumeration.py [CASE ...]    # rewrites exact/CASE.json from exact/CASE.csv

Every model is listed. Given β and Σ its other coefficients integrate out in closed form, which leaves four
dimensions for one endogenous variable and eight for two. Those are integrated by adaptive importance sampling.
"""

import itertools
import json
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import logsumexp

FOLDER = Path(__file__).parent / "exact"
SIZES = (2000, 2000, 4000, 12_000)  # of the rounds of importance sampling
NEGLIGIBLE = 1e-5  # models that seem less probable than this are not refined


@dataclass(frozen=True)
class Case:
    """Each role is a list of terms, and a term is a tuple of columns that move together.

    `far_mode` asks for a last, large and wide importance sample, since a small mode lies far from the main one.
    """

    endogenous: tuple
    instruments: tuple
    controls: tuple = ()
    paper: bool = False
    doubtful: bool = False
    cap: int | None = None
    far_mode: bool = False

    @property
    def formula(self):
        x, z, w = (" + ".join(sum(terms, ())) for terms in (self.endogenous, self.instruments, self.controls))
        return f"y ~ {' + '.join(filter(None, ['0' if self.paper else '1', w]))} + [{x} ~ {z}]"

    @property
    def prior(self):
        """The fields that differ from the preset's."""
        groups = {"+".join(term): list(term) for term in self.instruments + self.controls if len(term) > 1}
        fields = {"groups": groups, "doubtful_instruments": self.doubtful, "max_size": self.cap}
        return {name: value for name, value in fields.items() if value}


def terms(text):
    return tuple(tuple(term.split("+")) for term in text.split())


CASES = {
    "one_endogenous": Case(terms("x1"), terms("z1 z2"), terms("w1 w2"), paper=True),
    "two_endogenous": Case(terms("x1 x2"), terms("z1 z2"), terms("w1"), paper=True),
    "useless_instrument": Case(terms("x1"), terms("z1"), terms("w1 w2"), paper=True),
    "collinear_controls": Case(terms("x1"), terms("z1 z2"), terms("year square")),
    "rival_groups": Case(terms("x1"), terms("a1+a2 b1+b2"), doubtful=True),
    "rival_pairs": Case(terms("x1"), terms("z1 z2 z3 z4"), doubtful=True),
    "capped": Case(terms("x1"), terms("a1+a2 z1 z2"), cap=1),
    "capped_twice": Case(terms("x1 x2"), terms("z1 z2 z3"), cap=1, far_mode=True),
}


def models(case):
    """Every allowed (outcome's terms, each first stage's terms). All are equally probable."""

    def subsets(candidates):
        sizes = range(len(candidates) + 1 if case.cap is None else case.cap + 1)
        return [chosen for size in sizes for chosen in itertools.combinations(candidates, size)]

    always = () if case.paper else (("Intercept",),)
    free = case.endogenous * case.paper + case.controls + case.instruments * case.doubtful
    stages = [subsets(case.controls + case.instruments)] * len(case.endogenous)
    for outcome, *first_stages in itertools.product(subsets(free), *stages):
        acting = [[column for term in stage if term not in outcome for column in term] for stage in first_stages]
        borrows = any(term in case.controls and term not in outcome for stage in first_stages for term in stage)
        if any(len(set(seats)) == len(seats) for seats in itertools.product(*acting)) and (case.paper or not borrows):
            outcome = case.endogenous * (not case.paper) + always + outcome
            yield [sum(outcome, ()), *(sum(always + stage, ()) for stage in first_stages)]


class Integrand:
    """One model's joint density of the data, β and Σ, at points (β, β + φ, log ξ, Σ₂₂'s Cholesky factor)."""

    def __init__(self, case, frame, model):
        self.case, self.model, self.names = case, model, list(sum(case.endogenous, ()))
        self.frame, self.r = frame.assign(Intercept=1.0), len(self.names)
        self.responses = self.frame[["y", *self.names]].to_numpy()
        self.effects = [self.names.index(name) for name in model[0] if name in self.names]
        self.designs = [self.frame[list(columns)].to_numpy() for columns in model]
        self.scale, self.precisions = np.eye(self.r + 1), [np.eye(len(columns)) for columns in model]
        if not case.paper:
            self._take_scales_from_data()

    def _take_scales_from_data(self):
        case, rows = self.case, len(self.frame)
        outcome = case.endogenous + case.controls + case.instruments * case.doubtful
        for span, candidates in ((slice(1), outcome), (slice(1, None), case.controls + case.instruments)):
            design = np.linalg.qr(self.frame[["Intercept", *sum(candidates, ())]].to_numpy())[0]
            residuals = self.responses[:, span] - design @ (design.T @ self.responses[:, span])
            self.scale[span, span] = residuals.T @ residuals / (rows - design.shape[1])
        # With a flat intercept in every model, centring the other columns changes only the intercept.
        self.centres = [
            design.mean(0) * (np.array(columns) != "Intercept")
            for design, columns in zip(self.designs, self.model, strict=True)
        ]
        self.designs = [design - centre for design, centre in zip(self.designs, self.centres, strict=True)]
        for index, (design, response) in enumerate(zip(self.designs, self.responses.T, strict=True)):
            varying = design - design.mean(0)
            self.precisions[index] = varying.T @ varying / rows / response.var()

    def start(self):
        """A wide first proposal: about 2SLS for β, and about least squares for the rest."""
        rows, r, y, x = len(self.frame), self.r, self.responses[:, 0], self.responses[:, 1:]
        eta = np.array([own - d @ np.linalg.lstsq(d, own)[0] for d, own in zip(self.designs[1:], x.T, strict=True)]).T
        design = np.c_[self.designs[0], eta]
        inverse = np.linalg.inv(design.T @ design + 1e-9 * np.eye(design.shape[1]) + np.diag(self._ridge(design)))
        coef = inverse @ design.T @ y
        count, xi = len(self.effects), ((y - design @ coef) ** 2).mean()
        total = coef[-r:].copy()
        total[self.effects] += coef[:count]
        root = np.linalg.cholesky(eta.T @ eta / rows)
        factor = np.where(np.eye(r, dtype=bool), np.log(np.abs(root) + 1e-300), root)[np.tril_indices(r)]
        spread = np.diag(inverse)[:count] * (xi + ((eta @ coef[-r:]) ** 2).mean())
        variances = np.r_[spread, xi / (eta**2).sum(0), 2 / rows, np.full(len(factor), max(1, root.max() ** 2) / rows)]
        return np.r_[coef[:count], total, np.log(xi), factor], np.diag(4 * variances)

    def _ridge(self, design):
        return np.r_[np.full(len(self.effects), 0.1), np.zeros(design.shape[1] - len(self.effects))]

    def __call__(self, points):
        """The log density, Σ, and the mean and variance of each coefficient given the point."""
        r, count, rows = self.r, len(self.effects), len(self.frame)
        beta, phi, xi = points[:, :count], points[:, count : count + r].copy(), np.exp(points[:, count + r])
        phi[:, self.effects] -= beta
        root = np.zeros((len(points), r, r))
        root[:, *np.tril_indices(r)] = points[:, count + r + 1 :]
        log_diagonal = np.einsum("njj->nj", root).copy()
        root[:, range(r), range(r)] = np.exp(log_diagonal)
        lower, cov = root @ root.mT, np.empty((len(points), r + 1, r + 1))
        cov[:, 1:, 1:], cov[:, 0, 1:] = lower, np.einsum("nij,nj->ni", lower, phi)
        cov[:, 1:, 0], cov[:, 0, 0] = cov[:, 0, 1:], xi + (phi * cov[:, 0, 1:]).sum(1)

        total = self._log_error_prior(lower, log_diagonal, phi, xi) - rows * (log_diagonal.sum(1) + np.log(xi) / 2)
        design, owner = np.hstack(self.designs), np.repeat(range(r + 1), [len(columns) for columns in self.model])
        weight, prior = np.linalg.inv(cov), np.zeros((len(owner),) * 2)
        for index, precision in enumerate(self.precisions):
            prior[np.ix_(owner == index, owner == index)] = precision
        proper = np.diag(prior) > 0
        total += (np.linalg.slogdet(prior[np.ix_(proper, proper)])[1] - count * np.log(2 * np.pi)) / 2
        precision = weight[:, owner[:, None], owner] * (design.T @ design) + prior
        linear = np.einsum("nke,ke->nk", weight[:, owner], design.T @ self.responses)
        total += (beta * (linear[:, :count] - np.einsum("nij,nj->ni", precision[:, :count, :count], beta) / 2)).sum(1)
        total -= np.einsum("nij,ij->n", weight, self.responses.T @ self.responses) / 2

        linear = linear[:, count:] - np.einsum("nij,nj->ni", precision[:, count:, :count], beta)
        spread = np.linalg.inv(precision[:, count:, count:])
        mean = np.einsum("nij,nj->ni", spread, linear)
        total += ((mean * linear).sum(1) + np.linalg.slogdet(spread)[1]) / 2
        return total, cov, np.c_[beta, mean], np.c_[0 * beta, np.einsum("nii->ni", spread)]

    def _log_error_prior(self, lower, log_diagonal, phi, xi):
        """Up to a constant that all models share, with the Jacobian of the points' coordinates."""
        r, scale, df = self.r, self.scale[1:, 1:], self.r + 3
        total = -(df + r) * log_diagonal.sum(1) - np.einsum("ij,nji->n", scale, np.linalg.inv(lower)) / 2
        total += log_diagonal @ np.arange(r + 1, 1, -1) - (df + r) / 2 * np.log(xi) - self.scale[0, 0] / (2 * xi)
        squares = np.einsum("ni,ij,nj->n", phi, scale, phi) / xi
        return total - (squares / 2 if self.case.paper else (3 + r) / 2 * np.log1p(squares / (2**2 * 3)))


def integrate(integrand, rng, proposal, sizes):
    """The log evidence, its relative variance, expectations, and the proposal that was learnt."""
    for size in sizes:
        distribution = stats.multivariate_t(*proposal, df=4)
        points = distribution.rvs(size, random_state=rng)
        far = np.abs(points[:, len(integrand.effects) + integrand.r :]).max(1) > 6  # no mass, and Σ is near singular
        points[far] = proposal[0]
        log_density, cov, mean, variance = integrand(points)
        log_weights = np.where(far, -np.inf, log_density - distribution.logpdf(points))
        weights = np.exp(log_weights - logsumexp(log_weights))
        centre, trust = weights @ points, 1 / (1 + 20 * weights @ weights)
        proposal = centre, trust * ((points - centre).T * weights) @ (points - centre) + (1 - trust) * proposal[1] / 2
    moments = weights @ mean, weights @ (mean**2 + variance), np.tensordot(weights, cov, 1)
    return logsumexp(log_weights) - np.log(size), weights @ weights, moments, proposal


def posterior(case, frame, seed=0):
    rng, integrands = np.random.default_rng(seed), [Integrand(case, frame, model) for model in models(case)]
    found = [integrate(integrand, rng, integrand.start(), SIZES[:2]) for integrand in integrands]
    floor = logsumexp([own[0] for own in found]) + np.log(NEGLIGIBLE)
    found = [
        integrate(integrand, rng, own[3], SIZES[2:]) if own[0] > floor else own
        for integrand, own in zip(integrands, found, strict=True)
    ]
    if case.far_mode:
        found = [
            integrate(integrand, rng, (own[3][0], 3 * own[3][1]), [3_000_000]) if own[0] > floor else own
            for integrand, own in zip(integrands, found, strict=True)
        ]
    evidence = np.array([own[0] for own in found])
    probabilities, sums = np.exp(evidence - logsumexp(evidence)), {}
    for probability, integrand, (_, _, (mean, square, _), _) in zip(probabilities, integrands, found, strict=True):
        labels = [
            (equation, name)
            for equation, own in zip(["y", *integrand.names], integrand.model, strict=True)
            for name in own
        ]
        for label, *moments in zip(labels, mean, square, strict=True):
            if label[1] != "Intercept":
                sums[label] = sums.get(label, 0) + probability * np.array([1, *moments])
    return {
        "formula": case.formula,
        "models": len(found),
        "error_cov": np.tensordot(probabilities, [own[2][2] for own in found], 1).round(5).tolist(),
        "importance_ess": int(1 / (probabilities**2 @ [own[1] for own in found])),
        "posterior": [
            {"equation": equation, "variable": name, "pip": round(pip, 5)}
            | {"mean": float(f"{mean:.6g}"), "sd": float(f"{np.sqrt(square - mean**2):.6g}")}
            for (equation, name), (pip, mean, square) in sorted(sums.items())
        ],
    }


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        facts = posterior(CASES[name], pd.read_csv(FOLDER / f"{name}.csv"))
        (FOLDER / f"{name}.json").write_text(json.dumps(facts, indent=1) + "\n")
        print(name, facts["models"], "models, importance ESS", facts["importance_ess"])
