"""The prior and the likelihood run forwards, written from the docs without the package's help."""

import itertools
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special, stats

import ivbma_jax as ivb
from ivbma_jax.data.formula import from_formula
from ivbma_jax.equations.parameters import DirectEffects, InstrumentCorrelation
from ivbma_jax.likelihood.layers import mixture, student
from ivbma_jax.likelihood.layers.fixed_effects import Effects
from ivbma_jax.likelihood.layers.mixture import Mixture
from ivbma_jax.model.state import Latent
from ivbma_jax.prior.slab import unique_variances

ROWS, COMPONENTS, CATEGORIES = 14, 3, 4
CENSORING = (0.0, 3.0)
GROUPS = np.array([[0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 2, 2, 2], [0, 1, 0, 1, 0, 0, 1, 1, 1, 0, 1, 0, 0, 1]])


@dataclass
class Case:
    """A model's shape and options. Columns run [X, intercept, W, Z], and the m outcomes' equations come first.

    `draw_masks` replaces independent inclusions at one half, before the rules reject some models. A case that
    absorbs some `factors` has no intercept, which is held here as a column that is never in. `needed` are the places
    of controls that the data make predict the instruments. `alike` lets the first stages' coefficients correlate.
    `pleiotropic` lets the prior learn the direct effects' distribution from few instruments.
    """

    prior: ivb.Prior
    r: int = 1
    q: int = 2
    p: int = 2
    options: dict = field(default_factory=dict)
    draw_masks: object = None
    parents: tuple = ()
    factors: int = 0
    weighted: bool = False
    lock_step: bool = False
    m: int = 1
    exposed: bool = False
    needed: tuple = ()
    alike: bool = False
    pleiotropic: bool = False
    term: tuple = ()  # columns that the formula would have made one term
    absent: int = 0  # further rows, whose weight is zero

    @property
    def stated(self):
        """The (mean, sd) of each coefficient that the prior names, by its outcome and column."""
        columns = [*_names("X", self.r), "Intercept", *_names("W", self.p), *_names("Z", self.q)]
        outcomes = _names("Y", self.m)
        return {
            (outcomes.index(outcome), columns.index(name)): normal
            for name, value in (self.prior.coefficients or {}).items()
            for outcome, normal in (value if isinstance(value, dict) else dict.fromkeys(outcomes, value)).items()
        }

    @property
    def direct_effects(self):
        """The (outcome, column) of each instrument whose coefficient the prior names."""
        return [place for place in self.stated if place[1] > self.r + self.p]

    @property
    def learnt(self):
        """The columns of the instruments whose direct effects' distribution is learnt."""
        instruments = range(self.r + 1 + self.p, self.r + 1 + self.p + self.q)
        return [
            column for column in instruments if self.pleiotropic and all(column != named for _, named in self.stated)
        ]

    def padded(self, rows, value=np.nan):
        return jnp.pad(rows, [(0, self.absent)] + [(0, 0)] * (rows.ndim - 1), constant_values=value)

    @property
    def exposure(self):
        return 0.4 + np.arange(ROWS) % 3 if self.exposed else None

    @property
    def offsets(self):
        counts = np.array(self.families) == "count"
        return np.outer(np.log(self.exposure) if self.exposed else np.zeros(ROWS), counts)

    @property
    def choices(self):
        """Whether two equations are categories of one response."""
        joint, side = np.array(self.families) == "multinomial", np.arange(self.m + self.r) < self.m
        return np.outer(joint, joint) & (side[:, None] == side)

    @property
    def weights(self):
        return 0.5 + np.arange(ROWS) % 5 * 1.5 if self.weighted else np.ones(ROWS)

    @property
    def dummies(self):
        return np.hstack([np.zeros((ROWS, 0)), *(np.eye(codes.max() + 1)[codes] for codes in GROUPS[: self.factors])])

    def effects(self, columns):
        """By weighted least squares, with the second factor's summing to zero."""
        root, constraint = np.sqrt(self.weights)[:, None], np.arange(self.dummies.shape[1]) >= 3
        return np.linalg.lstsq(
            np.vstack([root * self.dummies, constraint]), np.vstack([root * columns, 0 * columns[0]])
        )[0]

    def within(self, columns):
        return columns - self.dummies @ self.effects(columns) if self.factors else columns

    def model(self, **changes):
        (y, x, z, w), options = self.data(), {"average": True, "kernel": "scan"} | self.options | changes
        if self.absent:
            weights = self.padded(self.weights, 0)
            return ivb.Model.from_arrays(*map(self.padded, (y, x, z, w)), prior=self.prior, weights=weights, **options)
        if not (self.factors or self.weighted):
            return ivb.Model.from_arrays(y, x, z, w, prior=self.prior, exposure=self.exposure, **options)
        ys, xs, zs, ws = (
            dict(zip(_names(role, block.shape[1]), block.T, strict=True))
            for role, block in zip("YXZW", (y, x, z, w), strict=True)
        )
        frame = pd.DataFrame({**ys, **xs, **zs, **ws, "a": GROUPS[0], "b": GROUPS[1], "weight": self.weights})
        formula = f"{' + '.join(ys)} ~ {' + '.join(ws)} + [{' + '.join(xs)} ~ {' + '.join(zs)}]"
        data = from_formula(
            formula, frame, absorb=["a", "b"][: self.factors], weights="weight" if self.weighted else None
        )
        return ivb.Model.from_dataset(data, prior=self.prior, **options).astype(float, jnp)

    @property
    def families(self):
        names = _names("Y", self.m) + _names("X", self.r)
        return [self.options.get("families", {}).get(name, "gaussian") for name in names]

    def data(self):
        """Arbitrary data, on unequal scales, from which the prior takes its frozen scales."""
        rng, m = np.random.default_rng(0), self.m
        z = rng.normal(size=(ROWS, self.q)) * 0.7 + 0.3
        w = rng.normal(size=(ROWS, self.p)) * 1.3 - 0.2 + z[:, :1]
        for place in self.needed:
            z += 6 * w[:, place, None]
        responses = rng.normal(size=(ROWS, m + self.r)) * np.linspace(2, 0.6, m + self.r) + 0.5
        responses[:, 1:m] += responses[:, :1] - 0.5
        responses[:, m + 1 :] += responses[:, m : m + 1] - 0.5
        responses = against_rivals(responses, self.choices, np)
        responses = np.array(
            [observe(family, column, np) for family, column in zip(self.families, responses.T, strict=True)]
        ).T
        return responses[:, :m], responses[:, m:], z, w


def _names(role, count):
    return [role] if count == 1 and role in "XY" else [f"{role}{j + 1}" for j in range(count)]


def against_rivals(latent, choices, xp):
    """With each category that another of its choice beats set below zero."""
    return xp.where((choices & (latent[:, None] > latent[:, :, None])).any(2), -1, latent)


def observe(family, latent, xp):
    """For the arbitrary data, and wherever it takes neither chance nor parameters."""
    return {
        "gaussian": latent,
        "probit": (latent > 0) * 1.0,
        "multinomial": (latent > 0) * 1.0,
        "count": xp.round(xp.exp(latent / 2)),
        "fraction": 1 / (1 + xp.exp(-latent / 3)),
        "ordered": latent.argsort().argsort() % CATEGORIES * 1.0,
    }.get(family, xp.clip(latent, *CENSORING))


def draw_observed(key, family, latent, own):
    if family == "count":
        return jax.random.poisson(key, jnp.exp(latent)) * 1.0
    if family == "fraction":
        return jax.random.beta(key, own * jax.nn.sigmoid(latent), own * jax.nn.sigmoid(-latent))
    if family == "ordered":
        return (latent[:, None] > jnp.append(0, own)).sum(1) * 1.0
    return observe(family, latent, jnp)


def on_latent_scale(families, responses):
    links = {"count": lambda y: np.log(y + 0.5), "fraction": special.logit}
    return np.array([links.get(family, np.array)(y) for family, y in zip(families, responses.T, strict=True)]).T


def _own_parameters(family, y, mean_weight, count, rng):
    if family == "fraction":
        medians = [8 * y.mean() * (1 - y.mean()) / y.var()]
    elif family == "ordered":
        counts = np.bincount(y.astype(int)) + 0.5
        medians = np.diff(stats.norm.ppf(counts.cumsum()[:-1] / counts.sum())) / np.sqrt(mean_weight)
    else:
        return None
    return rng.lognormal(np.log(medians), 1.5, (count, len(medians))).cumsum(1)


def draw_states(case, count, rng):
    prior, m, r, (y, x, z, w) = case.prior, case.m, case.r, case.data()
    latent = on_latent_scale(case.families, np.c_[y, x]) - case.offsets
    design, responses = np.c_[case.within(x), np.ones(ROWS), case.within(np.c_[w, z])], case.within(latent)
    weights, absorbs = case.weights, case.factors > 0
    rows, root_weights = ROWS - (0, 3, 4)[case.factors], np.sqrt(weights)[:, None]
    size = design.shape[1] - (0 if prior.doubtful_instruments or case.direct_effects else case.q)
    probit = np.array([family in ("probit", "ordered", "multinomial") for family in case.families])
    centred = not (prior.select_intercept or absorbs)
    centre = np.average(design, 0, weights) * centred * (np.arange(design.shape[1]) != r)
    response_centre = np.average(responses, 0, weights) * centred * ~probit
    response_sd, sd, s = np.ones(m + r), np.ones(design.shape[1]), np.ones(m + r)
    if prior.standardize:
        response_sd = np.where(probit, 1, np.sqrt(weights @ (responses - response_centre) ** 2 / rows))
        sd = np.sqrt(weights @ (design - centre) ** 2 / rows)
        for j, candidates in enumerate([design[:, :size]] * m + [design[:, r:]] * r):
            squares = np.linalg.lstsq(root_weights * candidates, (root_weights * responses)[:, j])[1][0]
            s[j] = 1 if probit[j] else np.sqrt(squares / (rows - candidates.shape[1] + absorbs))
    correlated, correlation = prior.standardize and prior.slab == "correlated", np.eye(m + r)
    for own, candidates in ((slice(m), design[:, :size]), (slice(m, None), design[:, r:])) * correlated:
        regressors, targets = root_weights * candidates, root_weights * responses[:, own]
        residuals = targets - regressors @ np.linalg.lstsq(regressors, targets)[0]
        residuals /= np.linalg.norm(residuals, axis=0)
        expected = np.maximum(np.eye(m + r), case.choices / 2)[own, own]
        correlation[own, own] = np.where(probit[own, None] | probit[own], expected, residuals.T @ residuals)
    scale = correlation * np.outer(s, s) * prior.error_scale**2

    included = _masks(case, count, size, rng)
    cov, factor, noise_variance = _covariances(case, scale, count, rng)
    coef = rng.normal(size=included.shape) * prior.slab_scale * response_sd[:, None] / sd
    g_factor = np.ones((count, m + r))
    if prior.g_prior or correlated:
        candidates = np.array([size] * m + [design.shape[1] - r] * r) - (centred or absorbs)
        g = np.maximum(rows, candidates**2) if prior.g_prior == "bric" else rows
        if prior.g_prior == "hyper":
            g_factor = rng.random((count, m + r)) ** -2 - 1
        covered = included & ~(centred & (np.arange(design.shape[1]) == r))
        gram = (design - centre).T * weights @ (design - centre)
        covered[:, :m, case.learnt] = False
        root = np.linalg.cholesky(np.where(covered[..., None] & covered[..., None, :], gram, np.eye(len(gram))))
        white = np.linalg.solve(root.swapaxes(-1, -2), rng.normal(size=(*included.shape, 1)))[..., 0]
        variance = noise_variance if prior.g_prior else response_sd**2
        coef = white * prior.slab_scale * np.sqrt(g * g_factor * variance)[..., None]
    extras = {}
    if prior.learn_instruments and correlated and not prior.g_prior and prior.size_prior == "binomial":
        always = included[:, m:].all((0, 1)) & (np.arange(len(sd)) > r - (not centred))
        stages, g_factor[:, m:], extras["instrument_correlation"] = _first_stages(
            case, root_weights * (design - centre), covered[:, m:], always, rng
        )
        coef[:, m:] = stages * prior.slab_scale * np.sqrt(rows) * response_sd[m:, None]
        if absorbs and case.alike:
            alike = extras["instrument_correlation"]
            extras["instrument_correlation"] = InstrumentCorrelation(alike.matrix, alike.common[..., 1:])
    if case.pleiotropic:
        scales = s[:m], np.sqrt(rows) * response_sd[:m]
        always = included.all((0, 1)) & (np.arange(len(sd)) > r)
        extras["direct_effects"] = _direct_effects(
            case, root_weights * (design - centre), always, scales, coef, included, rng
        )
    if centred:
        coef[..., r] = response_centre + rng.normal(size=(count, m + r)) * prior.intercept_scale * response_sd / sd[r]
    for (outcome, column), normal in case.stated.items():
        coef[:, outcome, column] = rng.normal(*normal, count)
    coef = coef * included
    coef[..., r] -= coef @ centre

    if case.options.get("errors") == "t":
        extras["error_df"] = _from_grid(student.DF_GRID, stats.gamma(2, scale=10), count, rng)
    if case.options.get("errors") == "mixture":
        extras["mixture"], cov = _mixtures(case, scale, weights.mean(), count, rng)
        factor = np.ones(count)
        coef[..., r] += extras["mixture"].centre
    shared = case.choices | np.eye(m + r, dtype=bool)
    working_sd = np.where(probit, np.sqrt(np.einsum("njj->nj", cov) @ shared / shared.sum(0)), 1)
    if absorbs:
        extras["effects"] = _effects(case, latent * ~probit, s**2 / weights.mean(), working_sd, rng)
        coef, included, size = np.delete(coef, r, -1), np.delete(included, r, -1), size - 1
    if set(case.families) != {"gaussian"}:
        coef, cov = coef / working_sd[..., None], cov / working_sd[:, None] / working_sd[..., None]
        owns = [
            _own_parameters(*pair, weights.mean(), count, rng)
            for pair in zip(case.families, np.c_[y, x].T, strict=True)
        ]
        owns = tuple(None if own is None else own / sd[:, None] for own, sd in zip(owns, working_sd.T, strict=True))
        extras["latent"] = Latent(
            np.zeros((count, ROWS, m + r)), working_sd, owns * any(own is not None for own in owns)
        )
    outcomes = 0 if m == 1 else slice(m)
    return ivb.State(
        coef[:, outcomes, :size],
        included[:, outcomes, :size],
        coef[:, m:, r:],
        included[:, m:, r:],
        cov,
        factor,
        g_factor,
        **extras,
    )


def _first_stages(case, design, included, always, rng):
    """Coefficients whose fitted values are white noise: at a learnt scale along the instruments net of `always`."""
    (count, r, columns), q = included.shape, case.q
    is_instrument = np.arange(columns) >= columns - q
    always = always & ~is_instrument
    slopes = np.linalg.lstsq(design[:, always], design[:, -q:])[0]
    net = np.c_[design[:, :-q], design[:, -q:] - design[:, always] @ slopes]
    basis, triangle = np.linalg.qr(net[:, -q:])
    basis *= np.sign(np.diag(triangle))

    variances, noise, alike = rng.random((count, r)) ** -2 - 1, rng.normal(size=(count, r, q)), None
    if case.alike:
        root = np.sqrt(2 * rng.exponential(size=(count, r)))
        cov = stats.invwishart(r + 1, np.eye(r)).rvs(count, random_state=rng) * root[:, None] * root[..., None]
        variances = np.einsum("njj->nj", cov)
        matrix = cov / np.sqrt(variances[:, None] * variances[..., None])
        unique = np.asarray(jax.vmap(unique_variances)(matrix))
        common = np.linalg.cholesky(matrix - unique[..., None] * np.eye(r)) @ rng.normal(size=noise.shape)
        noise = common + np.sqrt(unique)[..., None] * noise
        alike = InstrumentCorrelation(matrix, np.pad(common, ((0, 0), (0, 0), (columns - r - q, 0))))
    fitted = np.sqrt(variances)[..., None] * noise @ basis.T

    def project(values, used):
        gram = np.where(used[..., None] & used[..., None, :], net.T @ net, np.eye(columns))
        return np.linalg.solve(gram, (values @ net * used)[..., None])[..., 0]

    coef = project(fitted, included & is_instrument) + project(rng.normal(size=fitted.shape), included & ~is_instrument)
    coef[..., always] -= coef[..., -q:] @ slopes.T
    return coef, variances, alike


def _direct_effects(case, design, always, scales, coef, included, rng):
    """Put the direct effects into `coef`, as effects of the instruments net of the controls that are `always` in."""
    (count, _, columns), m, r, (noise, widest) = coef.shape, case.m, case.r, scales
    always = always & (np.arange(columns) < columns - case.q)
    slopes = np.linalg.lstsq(design[:, always], design[:, case.learnt])[0]
    errors = noise[:, None] / np.linalg.norm(design[:, case.learnt] - design[:, always] @ slopes, axis=0)
    signs = np.sign(np.linalg.lstsq(design[:, r:], design[:, :r])[0])[np.array(case.learnt) - r].T
    scale = case.prior.slab_scale * np.exp(rng.uniform(np.log(0.5), np.log(np.maximum(widest / noise, 5)), (count, m)))
    mean = rng.normal(size=(count, m, r)) * (2 * scale / np.sqrt(r) * (rng.random((count, m)) < 0.5))[..., None]
    direct = errors * rng.normal(mean @ signs, scale[..., None]) * included[:, :m, case.learnt]
    coef[:, :m, case.learnt] = direct
    coef[:, :m, always] -= direct @ slopes.T
    return DirectEffects(mean, scale)


def _masks(case, count, size, rng):
    prior, m, r, found = case.prior, case.m, case.r, []
    columns = r + 1 + case.p + case.q
    while sum(map(len, found)) < count:
        shape = (4 * count, m + r, columns)
        masks = case.draw_masks(shape, rng) if case.draw_masks else rng.random(shape) < 0.5
        if prior.learn_instruments and not case.draw_masks:
            masks[:, m:, -case.q :] = rng.random((4 * count, r, case.q)) < rng.random((4 * count, r, 1))
        if case.pleiotropic:
            shares = rng.beta(1, 1 / prior.equation_inclusion["Y"] - 1 if m == 1 else 1, (4 * count, m, 1))
            masks[:, :m, case.learnt] = rng.random((4 * count, m, len(case.learnt))) < shares
        masks[..., r + 1 + np.array(case.needed, int)] = True
        masks |= not case.options.get("average", True)
        masks[:, :m, -case.q :] &= bool(prior.doubtful_instruments)
        for outcome, column in case.stated:
            masks[:, outcome, column] = True
        masks[:, :m, :r] |= not prior.select_endogenous
        masks[:, :, r] |= not prior.select_intercept
        masks[:, :, r] &= not case.factors
        masks[:, :m, size:] = masks[:, m:, :r] = False
        instruments = masks[:, None, m:] & ~masks[:, :m, None]
        for outcome, column in case.direct_effects:
            instruments[:, outcome, :, column] = masks[:, m:, column]
        if not prior.controls_as_instruments:
            keep = ~instruments[..., : columns - case.q].any((1, 2, 3))
            masks, instruments = masks[keep], instruments[keep]
        identified = np.zeros((len(masks), m), bool)
        for seats in itertools.permutations(range(r, columns), r):
            identified |= instruments[..., range(r), seats].all(2)
        found.append(masks[identified.all(1)])
    return np.concatenate(found)[:count]


def _covariances(case, scale, count, rng):
    """An inverse Wishart, whose φ is then widened or set to zero."""
    prior, m = case.prior, case.m
    cov = stats.invwishart(prior.error_df or len(scale) + 2, scale).rvs(count, random_state=rng)
    lower = cov[:, m:, m:]
    phi = np.linalg.solve(lower, cov[:, m:, :m]).mT
    xi = cov[:, :m, :m] - phi @ cov[:, m:, :m]
    if not prior.correlated_utilities:
        joint, white = case.choices.any(0), np.linalg.solve(np.linalg.cholesky(xi), phi)
        xi, lower = _with_shape(xi, joint[:m], scale[:m, :m]), _with_shape(lower, joint[m:], scale[m:, m:])
        phi = np.linalg.cholesky(xi) @ white
    df = prior.endogeneity_df
    factor = np.ones(count) if df is None else df / rng.chisquare(df, count)
    phi = phi * (prior.endogeneity_scale * np.sqrt(factor))[:, None, None]
    if isinstance(prior.exogeneity, str | dict):
        stated = dict.fromkeys(_names("X", case.r), 0.5) if prior.exogeneity == "each" else prior.exogeneity
        is_zero = rng.random((count, 1, case.r)) < [stated.get(name, 0) for name in _names("X", case.r)]
        # Condition the normal φ on the zeros in φ Σ₂₂.
        constraints, prior_cov = lower * is_zero, np.linalg.inv(scale[m:, m:])
        constraint_cov = constraints.mT @ prior_cov @ constraints + np.eye(case.r) * ~is_zero
        phi = phi - phi @ constraints @ np.linalg.solve(constraint_cov, constraints.mT @ prior_cov)
    else:
        is_zero = (rng.random(count) < prior.exogeneity)[:, None, None]
        phi = phi * ~is_zero
    cross = phi @ lower * ~is_zero
    cov = np.block([[xi + phi @ lower @ phi.mT, cross], [cross.mT, lower]])
    return cov, factor, 1 / np.hstack([np.einsum("njj->nj", np.linalg.inv(block)) for block in (xi, lower)])


def _with_shape(cov, own, scale):
    """An inverse Wishart given that a block is a multiple of I + 11ᵀ, of which tr(scale × inverse) is independent."""
    if not own.any():
        return cov
    block, shape = np.ix_(own, own), 1 + np.eye(own.sum())
    inverse = np.linalg.inv(cov[:, *block])
    size = (scale[block] * np.linalg.inv(shape)).sum() / (scale[block] * inverse).sum((1, 2))
    slopes = cov[:, :, own] @ inverse
    return cov + slopes @ (size[:, None, None] * shape - cov[:, *block]) @ slopes.mT


def _from_grid(grid, distribution, count, rng):
    weights = distribution.pdf(grid) * grid
    return rng.choice(grid, count, p=weights / weights.sum())


def _effects(case, responses, noise, working_sd, rng):
    (count, equations), values, means, covs = working_sd.shape, [], [], []
    for fitted in np.split(case.effects(responses), [3])[: case.factors]:
        cov = stats.invwishart(equations + 2, np.diag(fitted.var(0) + noise)).rvs(count, random_state=rng)
        noises = rng.normal(size=(count, len(fitted) + 1, equations)) @ np.linalg.cholesky(cov).mT
        mean = fitted.mean(0) + np.sqrt(20) * noises[:, :1]
        values, means, covs = [*values, mean + noises[:, 1:]], [*means, mean], [*covs, cov[:, None]]
    values, means, covs = (np.concatenate(parts, 1) for parts in (values, means, covs))
    sd, levels = working_sd[:, None], np.zeros(values.shape[:2], np.int32)
    return Effects(values / sd, means / sd, covs / sd[..., None] / sd[..., None, :], 0 * values, levels)


def _mixtures(case, scale, mean_weight, count, rng):
    concentration = _from_grid(mixture.CONCENTRATION_GRID, stats.expon(scale=0.5), count, rng)
    log_left = np.log(rng.random((count, COMPONENTS - 1))) / concentration[:, None]
    log_weights = np.c_[np.log(-np.expm1(log_left)), np.zeros(count)] + np.c_[np.zeros(count), log_left.cumsum(1)]
    covs, factors, _ = _covariances(case, scale, count * COMPONENTS, rng)
    covs = covs.reshape(count, COMPONENTS, *covs.shape[1:])
    means = (np.linalg.cholesky(covs * 20 / mean_weight) @ rng.normal(size=(*covs.shape[:3], 1)))[..., 0]
    centre = np.einsum("nc,ncj->nj", np.exp(log_weights), means)
    means = means - centre[:, None]
    total = np.einsum("nc,ncij->nij", np.exp(log_weights), covs + mean_weight * means[..., None] * means[..., None, :])
    return Mixture(log_weights, means, covs, centre, concentration, factors.reshape(count, COMPONENTS)), total


def _cholesky(matrix):
    """Without LAPACK, which a loop compiled as one kernel cannot hold."""
    columns = []
    for index in range(matrix.shape[-1]):
        columns.append(matrix[..., index] / jnp.sqrt(matrix[..., index, index, None]))
        matrix = matrix - columns[-1][..., None] * columns[-1][..., None, :]
    return jnp.stack(columns, -1)


def draw_errors(key, state, weights):
    normal_key, other_key = jax.random.split(key)
    normal = jax.random.normal(normal_key, (ROWS, len(state.error_cov))) / np.sqrt(weights)[:, None]
    if state.mixture is not None:
        members = jax.nn.one_hot(
            jax.random.categorical(other_key, state.mixture.log_weights, shape=(ROWS,)), COMPONENTS
        )
        return members @ state.mixture.means + jnp.einsum(
            "nc,cij,nj->ni", members, _cholesky(state.mixture.covs), normal
        )
    errors = normal @ _cholesky(state.error_cov).T
    if state.error_df is not None:
        errors /= jnp.sqrt(jax.random.chisquare(other_key, state.error_df, (ROWS, 1)) / state.error_df)
    return errors


def draw_data(key, state, case):
    """The observed y and X, and the latent responses behind them."""
    _, first_x, z, w = case.data()
    errors, exogenous = draw_errors(key, state, case.weights), np.c_[np.ones(ROWS), w, z]
    m, removed = case.m, 0
    if case.factors:
        effects, exogenous = case.dummies @ state.effects.values, case.within(np.c_[w, z])
        errors += effects if state.mixture is None else effects + state.mixture.centre
        removed = jnp.where(np.array(case.families[m:]) == "gaussian", effects[:, m:], first_x - case.within(first_x))

    def seen(side, latent):
        columns = against_rivals(latent, case.choices[side, side], jnp) + case.offsets[:, side]
        owns = state.latent.parameters if state.latent and state.latent.parameters else [None] * len(case.families)
        drawn = [
            draw_observed(jax.random.fold_in(key, j + 7), case.families[j], column, owns[j])
            for j, column in enumerate(columns.T, side.start)
        ]
        return jnp.stack(drawn, 1)

    latent_x = exogenous @ state.first_stage_coef.T + errors[:, m:]
    x, coef = seen(slice(m, None), latent_x), jnp.atleast_2d(state.outcome_coef)
    latent_y = jnp.hstack([x - removed, exogenous])[:, : coef.shape[1]] @ coef.T + errors[:, :m]
    return seen(slice(0, m), latent_y), x, jnp.hstack([latent_y, latent_x])
