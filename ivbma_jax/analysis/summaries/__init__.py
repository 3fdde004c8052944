"""The posterior as tables of numbers."""
