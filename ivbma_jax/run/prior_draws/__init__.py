"""Draws from the prior over models."""
