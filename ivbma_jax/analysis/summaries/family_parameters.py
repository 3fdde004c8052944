"""The families' own parameters, under the names of their responses."""

import numpy as np
import pandas as pd

from ivbma_jax.errors import InputError
from ivbma_jax.run.posterior import Posterior


def family_parameters(posterior: Posterior) -> pd.DataFrame:
    """Summarise each (response, parameter)."""
    likelihood, tables = posterior.model.likelihood, {}
    for recorded, equation in likelihood.recorded.items():
        draws = posterior.pooled(recorded).reshape(np.prod(posterior.shape), -1).astype(float)
        low, median, high = np.quantile(draws, (0.025, 0.5, 0.975), axis=0)
        columns = {"mean": draws.mean(0), "sd": draws.std(0), "q2.5": low, "median": median, "q97.5": high}
        labels = likelihood.responses[equation].parameter_labels(draws.shape[1])
        tables[posterior.layout.equations[equation]] = pd.DataFrame(columns, labels)
    if not tables:
        raise InputError("No response has a family with parameters of its own, as 'ordered' and 'fraction' have.")
    return pd.concat(tables, names=["response", "parameter"])
