"""The methods of `Fit` that hand its draws to a file or to ArviZ."""

import os
from typing import Any

from ivbma_jax.analysis.draws.outcomes import is_marginal, outcome_names
from ivbma_jax.errors import InputError
from ivbma_jax.run.posterior import Posterior, parameters_by_response


class SavingMethods(Posterior):
    """Saving and export."""

    def save(self, path: str | os.PathLike) -> None:
        """Write the fit, with its data, to one netCDF file that `load` and ArviZ both open.

        Args:
            path: the file to write. One that exists is replaced only once the new one is whole.

        Raises:
            InputError: if the file cannot be written, or if this is one outcome of a joint fit.

        Example:
            ```python
            fit.save("fit.nc")
            same = ivb.load("fit.nc")
            ```
        """
        from ivbma_jax.run.saving.storage import save

        self._require_joint("save")
        save(self, path)

    def to_arviz(self, *, log_likelihood: bool = False, posterior_predictive: bool = False) -> Any:
        """Convert the draws for ArviZ.

        The two optional groups are of the outcomes given the observed endogenous variables. Each takes 8 bytes for
        every draw, row and variable.

        Args:
            log_likelihood: whether to add each row's log likelihood under each draw, as `arviz.loo` needs.
            posterior_predictive: whether to add a replicate of the outcomes under each draw, and one of the endogenous
                variables, drawn afresh from the first stages.

        Returns:
            An `InferenceData` under ArviZ 0, or a `DataTree` under ArviZ 1.

        Raises:
            InputError: if an optional group is asked of a fit to summary statistics, or would take over half of the
                free memory.

        Example:
            ```python
            import arviz as az

            az.loo(fit.to_arviz(log_likelihood=True))
            ```
        """
        from ivbma_jax.output.export import pointwise_groups, wrap
        from ivbma_jax.run.saving.labelled import groups

        found = groups(self)
        draws, names = found["posterior"], parameters_by_response(self)
        found["posterior"] = draws.assign({name: draws[names[name]] for name in names if name not in draws})
        return wrap(found | pointwise_groups(self, log_likelihood, posterior_predictive))

    def _require_joint(self, action: str) -> None:
        """Refuse an action that needs the chains' states, if this is one outcome of a joint fit."""
        if is_marginal(self):
            raise InputError(
                f"This is one outcome of a joint fit, whose chains cannot go on without the others. Call {action} on "
                f"the joint fit, and take .outcome({outcome_names(self)[0]!r}) afterwards."
            )
