"""Least squares on many dummies: absorbed effects and leave-out values."""
