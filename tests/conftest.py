import gc

import jax
from hypothesis import HealthCheck, settings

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
