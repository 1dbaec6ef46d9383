"""The readers of model files. Each gives a `Mechanism`."""
