"""Reaction networks as plain, exact data, and the reader of their text. No JAX here."""
