"""Events, switches and species that run dry: where a step must end, and what then."""
