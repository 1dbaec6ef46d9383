"""Parameters that several test files sweep, and the device that some tests need."""

import contextlib

import jax
import pytest

import jaxpatankar as jp


@contextlib.contextmanager
def on_the_cpu():
    """A context or a decorator for machine code, which runs there alone."""
    with jax.default_device(jax.devices("cpu")[0]):
        yield


both_defaults = pytest.mark.parametrize(
    "scheme", [jp.MPRK43I(), jp.RosenbrockPatankar()], ids=["MPRK43I", "Rosenbrock"]
)
both_modes = pytest.mark.parametrize(
    ("derivative", "autodiff"),
    [(jax.jacrev, "reverse"), (jax.jacfwd, "forward")],
    ids=["reverse", "forward"],
)
