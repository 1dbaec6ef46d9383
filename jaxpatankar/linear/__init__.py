"""The stage solvers: networks of flows, and the linear systems that they pose."""
