"""Parameters that several test files sweep."""

import jax
import pytest

import jaxpatankar as jp

both_defaults = pytest.mark.parametrize(
    "scheme", [jp.MPRK43I(), jp.RosenbrockPatankar()], ids=["MPRK43I", "Rosenbrock"]
)
both_modes = pytest.mark.parametrize(
    ("derivative", "autodiff"),
    [(jax.jacrev, "reverse"), (jax.jacfwd, "forward")],
    ids=["reverse", "forward"],
)
