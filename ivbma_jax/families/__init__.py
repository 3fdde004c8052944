"""What is observed of one response. Importing a family's file makes it known to `families=`."""

from . import censored, count, fraction, gaussian, multinomial, ordered, probit

__all__ = ["censored", "count", "fraction", "gaussian", "multinomial", "ordered", "probit"]
