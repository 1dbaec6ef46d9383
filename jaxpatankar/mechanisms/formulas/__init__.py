"""Formulas as plain data: reading them, and bounding their values."""
