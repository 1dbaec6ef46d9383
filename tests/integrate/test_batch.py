import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxpatankar as jp

from ..models import DECAY, NPZD
from .marks import on_the_cpu

OPTIONS = {"scheme": jp.MPE(), "dt": 0.25}
TWO_RATES = jp.Flows(lambda t, y, k: {(0, 1): k["own"] * k["shared"] * y[0]})


def implicit_euler(k):
    return (1 + 0.25 * k) ** -4


@pytest.mark.parametrize("count", [1, 2, 5, 70, 203, 20_011])
def test_any_number_of_members(count):
    ks = np.linspace(1, 2, count)
    sols = jp.solve_batch(DECAY, [1, 0], [0, 1], ks, in_axes=(None, 0), **OPTIONS)
    assert sols.ys.shape == (count, 2, 2)
    assert sols.ok.shape == sols.stats.steps.shape == (count,)
    np.testing.assert_allclose(sols.ys[:, 1, 0], implicit_euler(ks), rtol=1e-14)


def test_a_batch_keeps_the_callers_precision():
    with jax.enable_x64(False):
        sols = jp.solve_batch(DECAY, np.ones((256, 2)), [0, 1], 1.0, **OPTIONS)
    assert sols.ys.dtype == np.float32
    np.testing.assert_allclose(sols.ys[:, 1, 0], implicit_euler(1.0), rtol=1e-6)


def test_in_axes_are_those_of_vmap():
    y0, args = np.arange(6.0).reshape(2, 3), {"own": np.array([1.0, 2, 3]), "shared": 2}
    in_axes = (1, {"own": 0, "shared": None})
    sols = jp.solve_batch(TWO_RATES, y0, [0, 1], args, in_axes=in_axes, **OPTIONS)
    np.testing.assert_allclose(
        sols.ys[:, 1, 0], y0[0] * implicit_euler(2 * args["own"])
    )


def test_batches_nest_and_members_may_have_their_own_times():
    def batch(end):
        ks = np.array([1.0, 2, 3])
        return jp.solve_batch(
            DECAY, [1, 0], [0.0, end], ks, in_axes=(None, 0), **OPTIONS
        )

    sols = jax.vmap(batch)(np.array([1.0, 2]))
    assert sols.stats.steps.tolist() == [[4] * 3, [8] * 3]
    exact = implicit_euler(np.array([1.0, 2, 3])) ** np.array([[1], [2]])
    np.testing.assert_allclose(sols.ys[:, :, 1, 0], exact)


def test_a_bad_member_is_reported_and_does_not_spoil_a_shared_gradient():
    y0, own = np.array([[1.0, 0], [-1, 0], [1, 0]]), np.array([1.0, 1, np.nan])

    def batch(shared, **more):
        args, in_axes = {"own": own, "shared": shared}, (0, {"own": 0, "shared": None})
        return jp.solve_batch(
            TWO_RATES, y0, [0, 1], args, in_axes=in_axes, **OPTIONS, **more
        )

    assert batch(1.0).status.name.tolist() == ["ok", "bad_y0", "not_finite"]
    assert jax.grad(lambda k: batch(k).ys[0, 1, 0])(1.0) == pytest.approx(-(1.25**-5))
    with pytest.raises(jp.SolveError, match="2 of 3 members failed, first member 1"):
        batch(1.0, throw=True)


@pytest.mark.parametrize(
    ("y0", "args", "in_axes", "message"),
    [
        ([1, 0], np.ones(3), (0, None), "a single state"),
        (np.ones((3, 2)), np.ones(4), (0, 0), r"\{'y0': 3, 'args': 4\}"),
        (np.ones((3, 2)), 1.0, (0, 0), "gives `args` the axis 0"),
        ([1, 0], 1.0, None, "gives none"),
        ([1, 0], 1.0, (0, 0, 0), "does not match"),
        ([-1, 0], np.ones(3), (None, 0), "is negative"),
    ],
)
def test_bad_axes(y0, args, in_axes, message):
    with pytest.raises(ValueError, match=message):
        jp.solve_batch(DECAY, y0, [0, 1], args, in_axes=in_axes)


def test_the_dense_solver_finishes_a_large_batch():
    y0 = NPZD.y0 * np.linspace(1, 2, 8192)[:, None]

    def ends(solver):
        step = jax.vmap(
            lambda y: jp.step(
                jp.MPRK43I(), NPZD.system, 0, y, 0.1, linear_solver=solver
            )
        )
        return step(y0).y

    dense = jp.solve_batch(NPZD.system, y0, [0, 0.1], dt=0.1, linear_solver="dense")
    np.testing.assert_allclose(dense.ys[:, 1], ends("auto"), rtol=1e-13)
    np.testing.assert_allclose(dense.ys[:, 1], ends("dense"), rtol=1e-13)


@pytest.mark.parametrize("platform", ["cpu", "cuda", "tpu"])
@on_the_cpu()
def test_a_solve_and_its_gradient_export_as_plain_jax(platform):
    def loss(ks):
        y0 = np.array([1, 0], np.float32)
        return (
            jp.solve_batch(DECAY, y0, [0, 1], ks, in_axes=(None, 0)).ys[:, 1, 0].sum()
        )

    ks, both = np.ones(1000, np.float32), jax.jit(jax.value_and_grad(loss))
    assert "@jaxpatankar_kernel" in both.lower(ks).as_text()
    exported = jax.export.export(both, platforms=[platform])(ks)
    assert "@jaxpatankar_kernel" not in exported.mlir_module()
    if platform == "cpu":
        value, slopes = exported.call(ks)
        np.testing.assert_allclose([value / 1000, -slopes[0]], np.exp(-1), rtol=1e-4)


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
def test_a_mesh_of_one_device(kind):
    mesh = jax.make_mesh((1,), ("x",), (getattr(jax.sharding.AxisType, kind),))
    ks = jax.device_put(np.linspace(1, 2, 8), jax.NamedSharding(mesh, jax.P("x")))
    sols = jp.solve_batch(DECAY, [1, 0], [0, 1], ks, in_axes=(None, 0), **OPTIONS)
    exact = implicit_euler(np.asarray(ks))
    np.testing.assert_allclose(np.asarray(sols.ys)[:, 1, 0], exact)


PRELUDE = """
import sys, jax, numpy as np
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 2)
{start}
import jaxpatankar as jp
from jax.sharding import AxisType, NamedSharding, PartitionSpec

decay = jp.Flows(lambda t, y, k: {{(0, 1): k * y[0]}})
ks = np.linspace(1, 2, 12, dtype="float32")

def ends(ks):
    options = dict(in_axes=(None, 0), scheme=jp.MPE(), dt=1)
    return jp.solve_batch(decay, [1, 0], [0, 1], ks, **options).ys

def spread(kind):
    mesh = jax.make_mesh((jax.device_count(),), ("x",), axis_types=(kind,))
    sharding = NamedSharding(mesh, PartitionSpec("x"))
    return jax.make_array_from_callback(ks.shape, sharding, ks.__getitem__)

def check(found, exact, part=lambda x: x):
    assert len(found.sharding.device_set) == jax.device_count()
    for shard in found.addressable_shards:
        assert len(shard.data) == len(exact) // jax.device_count()
        np.testing.assert_allclose(part(shard.data), exact[shard.index[0]], rtol=1e-5)

last = lambda ys: ys[:, 1, 0]
"""


def python(script, *arguments):
    return subprocess.Popen([sys.executable, "-c", script, *map(str, arguments)])


def finish(*processes):
    try:
        assert [process.wait(300) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()


def test_several_devices():
    script = """
check(ends(ks), 1 / (1 + ks), last)
np.testing.assert_allclose(last(ends(ks[:5])), 1 / (1 + ks[:5]), rtol=1e-5)
for kind in (AxisType.Auto, AxisType.Explicit):
    check(ends(spread(kind)), 1 / (1 + ks), last)
    check(jax.jit(ends)(spread(kind)), 1 / (1 + ks), last)
slopes = jax.jit(jax.grad(lambda ks: last(ends(ks)).sum()))(spread(AxisType.Auto))
check(slopes, -1 / (1 + ks) ** 2)
for device in jax.devices():
    assert ends(jax.device_put(ks, device)).devices() == {device}
for kind in (AxisType.Auto, AxisType.Explicit):
    placed, y0 = spread(kind), np.tile([1.0, 0], (12, 1))
    options = dict(scheme=jp.MPE(), dt=1)
    sols = jp.solve_batch(decay, y0, [0, 1], placed, in_axes=0, **options)
    check(sols.ys, 1 / (1 + ks), last)
    with jax.set_mesh(placed.sharding.mesh):
        odd, one = ends(ks[:5]), jp.solve(decay, y0[0], [0, 1], 1.0, **options).ys
    np.testing.assert_allclose(last(np.asarray(odd)), 1 / (1 + ks[:5]), rtol=1e-5)
    assert np.asarray(one)[1, 0] == 0.5
"""
    finish(python(PRELUDE.format(start="") + script))


def test_a_users_own_map_over_devices():
    script = """
import pytest
P, options = PartitionSpec, dict(scheme=jp.MPE(), dt=1)
placed = spread(AxisType.Explicit)
mesh = placed.sharding.mesh

def given(k, factor):
    return jp.solve(decay, [1, 0], [0, 1], factor * k, **options).ys[1, 0]

def closed_over(k, factor):
    system = jp.Flows(lambda t, y, factor: {(0, 1): factor * k * y[0]})
    return jp.solve(system, [1, 0], [0, 1], factor, **options).ys[1, 0]

def by_vmap(end):
    return jax.vmap(end, (0, None))

def by_shard_map(end):
    specs = dict(in_specs=(P("x"), P()), out_specs=P("x"))
    return jax.shard_map(by_vmap(end), mesh=mesh, **specs)

for mapped in (by_vmap, by_shard_map):
    check(jax.jit(mapped(given))(placed, 1.0), 1 / (1 + ks))
    total = lambda *xs: mapped(closed_over)(*xs).sum()
    with jax.set_mesh(mesh):
        own, shared = jax.jit(jax.grad(total, (0, 1)))(placed, 1.0)
    check(own, -1 / (1 + ks) ** 2)
    np.testing.assert_allclose(shared, -(ks / (1 + ks) ** 2).sum(), rtol=1e-5)
local = jax.shard_map(ends, mesh=mesh, in_specs=P("x"), out_specs=P("x"))
check(local(placed), 1 / (1 + ks), last)

# Only the last device has a failure, and the sum makes the others wait for it.
ks[-1] = -1
batch = lambda ks, _: jp.solve_batch(
    decay, [1, 0], [0, 1], ks, in_axes=(None, 0), throw=True, **options
).ys
for fn in (by_vmap(given), batch):
    with pytest.raises((RuntimeError, ValueError), match="turned negative"):
        float(jax.jit(lambda ks: fn(ks, 1.0).sum())(spread(AxisType.Explicit)))
"""
    finish(python(PRELUDE.format(start="") + script))


def test_two_processes():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    start = (
        f"jax.distributed.initialize({address!r}, 2, int(sys.argv[1]), "
        f"coordinator_bind_address={address!r}, cluster_detection_method='deactivate')"
    )
    script = """
assert jax.device_count() == 4
check(ends(spread(AxisType.Auto)), 1 / (1 + ks), last)
"""
    finish(*(python(PRELUDE.format(start=start) + script, rank) for rank in (0, 1)))
