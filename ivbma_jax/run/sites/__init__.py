"""The chains of `fit_sites`, what they give, and its file."""
