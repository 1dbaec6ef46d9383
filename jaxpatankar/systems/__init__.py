"""A user's model, turned into flows over a known sparsity pattern."""
