"""What a user should be warned of as soon as a fit ends. All of it must be cheap."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Real

from ivbma_jax.analysis.classical.dependence import understatement
from ivbma_jax.analysis.classical.full import full_model
from ivbma_jax.analysis.classical.influence import decisive_rows
from ivbma_jax.analysis.classical.sandwich import nested_ways, uses_sandwich
from ivbma_jax.analysis.classical.strength import deciding_f, strength
from ivbma_jax.analysis.convergence.verdict import Convergence, assess
from ivbma_jax.analysis.draws.observed import categories, is_binary, regressors, responses
from ivbma_jax.analysis.draws.outcomes import joint_posterior, single_equation
from ivbma_jax.analysis.draws.selection import draws_of, terms_of
from ivbma_jax.analysis.memo import memoise
from ivbma_jax.analysis.reading import Reading
from ivbma_jax.analysis.separation import Split, separating_column, separations
from ivbma_jax.analysis.summaries.effects import observed_effects
from ivbma_jax.analysis.summaries.needed_controls import terms_of_columns
from ivbma_jax.data.checks.values import listing
from ivbma_jax.data.dataset import Dataset
from ivbma_jax.model.model import Model, bound_stages
from ivbma_jax.run.posterior import Posterior

_MANY_DUMMIES, _AS_GOOD_AS_ALWAYS = 9, 0.9
_EXTREME = 6  # standard deviations


def verdict(posterior: Posterior) -> Convergence:
    """A margin has converged only if the whole has."""
    return assess(joint_posterior(posterior))


@memoise
def cautions(posterior: Posterior) -> list[Reading]:
    """Notes on the input and hints, then what casts doubt on the answer."""
    likelihood = posterior.model.likelihood
    hints = [*posterior.data.notes, *_unaveraged_stages(posterior)]
    doubts = [*_overruled_controls(posterior), *_dropped_categories(posterior), *likelihood.doubts(posterior.draws)]
    if len(posterior.data.y) and posterior.data.associations is None:  # these alone read the rows
        hints += likelihood.notes(responses(posterior.data).values(), posterior.layout)
        hints += _binary_responses(posterior)
        doubts += [*before_sampling(posterior.data, posterior.model), *_understated_errors(posterior)]
        doubts += _influential_rows(posterior)
    return [*map(Reading, hints), *(Reading(text, True) for text in doubts)]


def before_sampling(data: Dataset, model: Model) -> list[str]:
    """The doubts that need no draws, and that nobody should have to wait for."""
    return [*separations(data, model), *_nested_instruments(data)]


def gaussian_responses(posterior: Posterior) -> Iterator[tuple[str, Real[np.ndarray, " rows"]]]:
    """The name and the values of each response that has no family."""
    pairs = zip(responses(posterior.data).items(), posterior.model.likelihood.is_latent, strict=True)
    return (response for response, is_latent in pairs if not is_latent and len(posterior.data.y))


def would_be_separated(posterior: Posterior, equation: str, binary: Real[np.ndarray, " rows"]) -> bool:
    """By a single column, if it were fitted as a probit."""
    terms = terms_of(posterior.layout, equation)
    columns = {name: values for name, values in regressors(posterior.data).items() if name in terms}
    return bool(separating_column(posterior.data, columns, [Split(binary == 0, binary == 1)]))


def _unaveraged_stages(posterior: Posterior) -> Iterator[str]:
    bound = np.array(posterior.layout.names.endogenous)[bound_stages(posterior.settings.prior, posterior.model.units)]
    if len(bound) and posterior.settings.average:
        yield (
            f"The first stages of {' and '.join(map(repr, bound.tolist()))} determine one another, exactly or nearly, "
            "so every first stage keeps all its candidates. If one is a power of another, centre it first."
        )


def _binary_responses(posterior: Posterior) -> Iterator[str]:
    if uses_sandwich(posterior.data) or posterior.data.absorbed:  # where a linear probability is the usual choice
        return
    for name, values in gaussian_responses(posterior):  # a probit treatment would take the effect from its form
        if (
            name in posterior.layout.names.outcomes
            and is_binary(values)
            and not would_be_separated(posterior, name, values)
        ):
            yield f"{name!r} is binary but is fitted as Gaussian. Consider families={{{name!r}: 'probit'}}."


def _understated_errors(posterior: Posterior) -> Iterator[str]:
    data = posterior.data
    if uses_sandwich(data) or posterior.model.likelihood.needs_rows:
        return
    found = {
        name: worst for name in data.names.outcomes if (worst := understatement(single_equation(posterior, name).data))
    }
    if not found:
        return
    outcome = max(found, key=lambda name: found[name].ratio)
    ratio, variable, factor = found[outcome]
    effect = repr(variable) + f" on {outcome!r}" * (len(data.names.outcomes) > 1)
    if factor is None:
        problem, kind, option = "The errors' variance is not constant", "robust", "robust=True, or cluster="
    else:
        problem, kind, option = f"The errors are correlated within {factor!r}", "clustered", f"cluster={factor!r}"
    yield (
        f"{problem}: the {kind} standard error of 2SLS for {effect} is {ratio:.1f} times the plain one, so the "
        f"intervals here are too narrow. Fit with {option}{' if rows come in groups' * (factor is None)}."
    )


def _overruled_controls(posterior: Posterior) -> Iterator[str]:
    if terms := terms_of_columns(posterior, posterior.model.space.overruled):
        prior = posterior.settings.prior
        fields = ("variable_inclusion", "theory_inclusion", "max_size", "expected_size", "controls_as_instruments")
        stated = " and ".join(field for field in fields if getattr(prior, field) not in (None, False, {}))
        yield (
            f"The prior does not keep {listing(terms)} in, although the instruments depend on "
            f"{'it' if len(terms) == 1 else 'them'}: what you stated in {stated or 'max_size'} wins. Leaving out "
            "such a control can bias the effect, even if it barely moves the outcome."
        )


def _nested_instruments(data: Dataset) -> Iterator[str]:
    if data.clusters is None:
        return
    full = full_model(data.of_outcomes([data.names.outcome]))
    if ways := nested_ways(full):
        table = strength(full._replace(data=replace(full.data, clusters=None, clustered=(), robust=False)))
        plain = "" if table is None else f" For independent errors the F is {deciding_f(table).min():.1f}."
        yield (
            f"The instruments are nested in the clusters of {listing(ways)}, or nearly: a cluster's residuals cannot "
            f"show how uncertain its own instruments are, so the clustered F and these intervals mean nothing.{plain} "
            "If cases are assigned one by one, use robust=True. Otherwise cluster on the unit of assignment, or give "
            "a categorical instrument to leave_out=."
        )


def _influential_rows(posterior: Posterior) -> Iterator[str]:
    for name in posterior.layout.names.outcomes:
        single = single_equation(posterior, name)
        if (found := decisive_rows(single.data)) is None:
            continue
        (before, error), (after, error_after) = found.with_rows, found.without_rows
        effects = observed_effects(single)
        if abs(effects["mean"].iloc[found.effect] - after) < abs(before - after) / 2 and error_after < 2 * error:
            continue  # the likelihood already gives these rows little weight
        effect = repr(effects.index[found.effect]) + f" on {name!r}" * (posterior.layout.outcomes > 1)
        rows = (found.rows if single.data.index is None else single.data.index[found.rows]).tolist()
        if found.way:
            subject, where = (
                f"One cluster of {found.way!r} decides",
                f"the {len(rows):,} rows that begin at position {rows[0]}",
            )
        else:
            subject = "One row decides" if len(rows) == 1 else f"{len(rows)} rows decide"
            where = f"the row{'s' * (len(rows) > 1)} at position {', '.join(map(str, rows))}"
        without = f"is {after:.3g} ({error_after:.2g})" if np.isfinite(after) else "does not exist"
        yield (
            f"{subject} the effect of {effect}: without {where} (counting from 0), 2SLS {without}, against "
            f"{before:.3g} ({error:.2g}) with all. {_most_extreme(single.data, found.rows)}Check the data there, and "
            "report the fit both ways."
        )
        return


def _most_extreme(data: Dataset, rows: np.ndarray) -> str:
    """A sentence on the value in these rows that lies farthest from its column's other values, if that is far."""
    found = []
    for name, values in (regressors(data) | responses(data)).items():
        others = np.delete(values, rows).astype(float)
        if others.std() > 0:
            value = values[rows][np.abs(values[rows] - others.mean()).argmax()]
            found.append((abs(value - others.mean()) / others.std(), name, value))
    distance, name, value = max(found, default=(0, "", 0))
    return f"{name!r} is {value:.4g} there, {distance:,.0f} sd from its other values. " * bool(distance > _EXTREME)


def _dropped_categories(posterior: Posterior) -> Iterator[str]:
    layout = posterior.layout
    for term, dummies in categories(posterior.data):
        if len(dummies) < _MANY_DUMMIES or dummies[0] not in layout.names.controls:
            continue
        probability, equation = min(
            (
                draws_of(posterior.draws, layout, name, "included")[
                    ..., terms_of(layout, name).index(dummies[0])
                ].mean(),
                name,
            )
            for name in layout.equations
        )
        if probability < _AS_GOOD_AS_ALWAYS:
            yield (
                f"{term!r} is not acting as fixed effects: its {len(dummies):,} dummies leave the equation of "
                f"{equation!r} as a block, and are in with probability {probability:.2f}. To hold them in, use "
                f"absorb=, or ivb.Prior(always=[{term!r}])."
            )
