"""Chains, advanced chunk by chunk from Python."""
