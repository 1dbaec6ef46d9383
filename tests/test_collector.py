import gc

import pytest

import jaxpatankar as jp


@pytest.mark.parametrize("enabled", [True, False])
def test_a_trace_pauses_the_collector_and_leaves_it_as_it_was(enabled):
    seen = []

    def flows(t, y, args):
        seen.append(gc.isenabled())
        raise RuntimeError("a mistake in the model")

    (gc.enable if enabled else gc.disable)()
    try:
        with pytest.raises(RuntimeError, match="a mistake"):
            jp.solve(jp.Flows(flows), [1.0], [0, 1])
        assert seen and not any(seen)
        assert gc.isenabled() == enabled
    finally:
        gc.enable()
