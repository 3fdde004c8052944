"""The system of equations: where its columns lie, their standardised units, and its parameters."""
