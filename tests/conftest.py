import gc
import os
import tempfile

import jax
import pytest
from hypothesis import HealthCheck, settings

from .compiling import QUICK_FLAGS

os.environ.setdefault("XLA_FLAGS", QUICK_FLAGS)
_CACHE = tempfile.TemporaryDirectory(prefix="jaxpatankar-", ignore_cleanup_errors=True)
os.environ["JAXPATANKAR_CACHE"] = _CACHE.name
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


@pytest.fixture
def monkeypatch(monkeypatch):
    """The keys of the cache know the package's files, but not what a test patches."""
    monkeypatch.setenv("JAXPATANKAR_CACHE", "off")
    return monkeypatch


@pytest.fixture
def cache(monkeypatch, tmp_path):
    """The folder of an empty cache, which does not exist yet."""
    monkeypatch.setenv("JAXPATANKAR_CACHE", str(place := tmp_path / "cache"))
    return place


def pytest_collection_modifyitems(items):
    """The notebooks take longest. Run last, they would leave the other cores idle."""
    items.sort(key=lambda item: item.get_closest_marker("notebook") is None)


def pytest_sessionfinish():
    """pytest ends by looking over every object, and xdist would interrupt that wait."""
    gc.freeze()
