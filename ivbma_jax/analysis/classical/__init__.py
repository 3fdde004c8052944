"""Classical estimates and tests, to set beside the posterior. They are robust or clustered when the data ask."""

from ivbma_jax.analysis.classical.estimators import liml, ordinary_least_squares, two_stage_least_squares
from ivbma_jax.analysis.classical.ujive import ujive

ESTIMATORS = {"OLS": ordinary_least_squares, "2SLS": two_stage_least_squares, "LIML": liml, "UJIVE": ujive}

__all__ = ["ESTIMATORS", "liml", "ordinary_least_squares", "two_stage_least_squares", "ujive"]
