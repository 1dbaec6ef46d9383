"""From a system's description to a model: traced once, with a layout and a solver."""
