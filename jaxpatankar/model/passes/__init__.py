"""Passes over a jaxpr, which share one driver and one table of primitives."""
