"""Spreading a batch over cores and devices."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh, PartitionSpec

from .._backend import is_eager
from .._compiled import Staged, on_cpu, staged
from .._kernel import LANES

T = TypeVar("T")


class Members(NamedTuple):
    """Two pytrees of one structure, each with `None` where the other has a leaf."""

    shared: Any
    own: Any
    """Arrays with the members along their first axis."""


def map_members(
    fn: Callable[..., T],
    setup: tuple[Any, ...],
    values: tuple[Any, ...],
    members: Members,
) -> T:
    """Call `fn(*setup, *values, *member)` for every member, and stack the results."""
    count = _count(members.own)
    layout = _device_layout(members.own)
    if layout is not None:
        return staged(_on_devices, (fn, setup, _Static(layout)), (values, members))()
    workers = min(_cores(), count // LANES)
    leaves = jax.tree.leaves((setup, values, members))
    if workers < 2 or not is_eager() or not on_cpu(leaves):
        return staged(_on_one_device, (fn, setup), (values, members))()

    # A compiled loop runs on one core, so each core gets a call of its own.
    share = -(-count // workers)
    call = staged(_a_share, (fn, setup, share), (values, members))
    return _joined(_side_by_side(call, range(0, count, share)), count)


class _Static(eqx.Module):
    value: Any = eqx.field(static=True)


def _count(own: Any) -> int:
    return len(jax.tree.leaves(own)[0])


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="jaxpatankar")


def _side_by_side(call: Staged, starts: range) -> list[Any]:
    # The user's code is traced here, under this thread's own JAX settings.
    compiled, x64 = call.compiled(np.int32(0)), jax.enable_x64.value

    def work(start: int) -> Any:
        with jax.enable_x64(x64):
            return jax.block_until_ready(compiled(np.int32(start)))

    others = [_pool().submit(work, start) for start in starts[1:]]
    return [work(starts[0]), *(other.result() for other in others)]


@functools.partial(jax.jit, static_argnums=1)
def _joined(parts: list[Any], count: int) -> Any:
    return jax.tree.map(lambda *xs: jnp.concatenate(xs)[:count], *parts)


def _rows(own: Any, start: Array | int, count: int) -> Any:
    """Take `count` members from `start` on, repeating the last to fill up."""
    index = start + jnp.arange(count)
    return jax.tree.map(lambda x: jnp.take(x, index, axis=0, mode="clip"), own)


def _a_share(
    fn: Any, setup: Any, share: int, values: Any, members: Members, start: Array
) -> Any:
    own = _rows(members.own, start, share)
    return _on_one_device(fn, setup, values, members._replace(own=own))


def _on_one_device(fn: Any, setup: Any, values: Any, members: Members) -> Any:
    def member(own: Any) -> Any:
        return fn(*setup, *values, *eqx.combine(members.shared, own))

    return jax.vmap(member)(members.own)


def _device_layout(own: Any) -> tuple[Any, Any] | None:
    """The mesh and its axes to spread the members over, if there is one."""
    leaves = jax.tree.leaves(own)
    for x in leaves:
        sharding = jax.typeof(x).sharding if isinstance(x, Array) else None
        if sharding is None or sharding.mesh.empty or sharding.mesh.manual_axes:
            continue
        axes = sharding.spec[0] or sharding.mesh.auto_axes
        if axes:
            placed: Any = sharding if isinstance(x, jax.core.Tracer) else x.sharding
            return placed.mesh, axes
    devices = jax.local_devices()
    if not is_eager() or any(isinstance(x, Array) and x.committed for x in leaves):
        return None
    if 1 < len(devices) <= _count(own):
        return Mesh(devices, ("members",), axis_types=(AxisType.Auto,)), "members"
    return None


def _on_devices(
    fn: Any, setup: Any, layout: _Static, values: Any, members: Members
) -> Any:
    mesh, axes = layout.value
    count, spec = _count(members.own), PartitionSpec(axes)
    spare = -count % mesh.size
    own = _rows(members.own, 0, count + spare) if spare else members.own
    arrays, rest = eqx.partition((setup, values, members.shared), eqx.is_array)

    def local(arrays: Any, own: Any) -> Any:
        setup, values, shared = eqx.combine(arrays, rest)
        return _on_one_device(fn, setup, values, Members(shared, own))

    results = jax.shard_map(
        local,
        mesh=mesh,
        in_specs=(PartitionSpec(), spec),
        out_specs=spec,
        check_vma=False,
    )(arrays, own)
    return jax.tree.map(lambda x: x[:count], results) if spare else results
