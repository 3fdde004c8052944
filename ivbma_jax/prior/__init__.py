"""The prior as users state it, and as it is resolved for the coefficients, the errors and the models."""
