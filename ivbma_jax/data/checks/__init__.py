"""Checks of the input, which refuse it or add a note."""
