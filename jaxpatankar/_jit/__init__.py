"""Calls that are compiled once, with what they read from Python and their precision."""
