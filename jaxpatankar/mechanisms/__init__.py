"""Reaction networks as plain data, with a reader for each format. No JAX here."""
