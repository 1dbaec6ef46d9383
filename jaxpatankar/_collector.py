"""Keeping Python's cycle collector out of the way while a solve is compiled."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Put off the search for cycles, and leave the collector as it was found.

    Tracing and translating make millions of objects that live on. Looking them over
    again and again frees nothing, and would take a quarter of a first call.
    """
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()
