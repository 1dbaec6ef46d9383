"""Finding the flows in a plain dy/dt."""
