"""Derivatives of a solve, in either mode."""
