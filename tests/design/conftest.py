import jax
import pytest


@pytest.fixture(scope="package", autouse=True)
def quick_compilation():
    """A short search spends nearly all of its time in the compiler."""
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
