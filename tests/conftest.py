import gc
import os

import jax
from hypothesis import HealthCheck, settings

from .compiling import QUICK_FLAGS

os.environ.setdefault("XLA_FLAGS", QUICK_FLAGS)
jax.config.update("jax_enable_x64", True)
# Tracing makes millions of objects that live on, and looking them over takes long.
gc.set_threshold(200_000, 50, 100)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The notebooks take longest. Run last, they would leave the other cores idle."""
    items.sort(key=lambda item: item.get_closest_marker("notebook") is None)


def pytest_sessionfinish():
    """pytest ends by looking over every object, and xdist would interrupt that wait."""
    gc.freeze()
