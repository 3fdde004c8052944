"""The moves of the Gaussian kernel. docs/method.md derives each."""
