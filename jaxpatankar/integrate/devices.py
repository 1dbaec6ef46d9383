"""Spreading a batch over devices. On each, the kernel spreads it over the cores."""

import dataclasses
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from .._backend import Tracer, default_platform, is_eager, is_mapped_over_devices
from .._jit.compiled import call_compiled
from .._pytrees import split
from ..systems.base import System
from .member import solve_member
from .options import Checked, Settings
from .solution import Solution


class Members(NamedTuple):
    """`(y0, args)` twice over, each with `None` where the other has a leaf."""

    shared: PyTree
    own: PyTree
    """Arrays with the members along their first axis."""
    first_steps: Checked | None = None
    """If each has its own."""

    @property
    def size(self) -> int:
        """How many there are."""
        return len(jax.tree.leaves(self.own)[0])


@dataclasses.dataclass(frozen=True)
class _Layout:
    mesh: Mesh | AbstractMesh
    axes: str | tuple[str, ...]


def solve_members(system: System, settings: Settings, members: Members) -> Solution:
    """Solve for every member, and stack the results."""
    fn, setup = _on_one_device, (system, settings)
    if (layout := _device_layout(members.own)) is not None:
        fn, setup = _on_devices, (*setup, layout)
    return call_compiled(fn, setup, members, settings.why_plain, settings.widens)


def _on_one_device(system: System, settings: Settings, members: Members) -> Solution:
    def member(own: PyTree, first: Checked | None) -> Solution:
        chosen = settings if first is None else settings._replace(first_step=first)
        return solve_member(system, chosen, *eqx.combine(members.shared, own))

    return jax.vmap(member)(members.own, members.first_steps)


def _device_layout(own: PyTree) -> _Layout | None:
    """The mesh and its axes to spread the members over, if there is one."""
    if is_mapped_over_devices():  # The caller has spread the work already.
        return None
    leaves = jax.tree.leaves(own)
    for x in leaves:
        sharding = jax.typeof(x).sharding if isinstance(x, Array) else None
        if sharding is None or sharding.mesh.empty or sharding.mesh.manual_axes:
            continue
        axes = sharding.spec[0] or sharding.mesh.auto_axes
        if axes:
            concrete = sharding if isinstance(x, Tracer) else x.sharding
            return _Layout(cast(NamedSharding, concrete).mesh, axes)
    if not (mesh := jax.sharding.get_abstract_mesh()).empty:
        return None if mesh.manual_axes else _Layout(mesh, mesh.axis_names)
    devices = jax.local_devices(backend=default_platform())
    if not is_eager() or any(isinstance(x, Array) and x.committed for x in leaves):
        return None
    if 1 < len(devices) <= len(leaves[0]):
        mesh = Mesh(devices, ("members",), axis_types=(AxisType.Auto,))
        return _Layout(mesh, "members")
    return None


def _on_devices(
    system: System, settings: Settings, layout: _Layout, members: Members
) -> Solution:
    count, spec = members.size, PartitionSpec(layout.axes)
    own = members.own, members.first_steps
    if spare := -count % layout.mesh.size:
        rows = jnp.arange(count + spare)
        own = jax.tree.map(lambda x: jnp.take(x, rows, axis=0, mode="clip"), own)
    if layout.mesh.explicit_axes:
        place = NamedSharding(layout.mesh, spec)
        own = jax.tree.map(lambda x: jax.sharding.reshard(x, place), own)
    arrays, skeleton = split((system, settings, members.shared))

    def local(arrays: list[Array], own: PyTree) -> Solution:
        system, settings, shared = skeleton.fill(arrays)
        return _on_one_device(system, settings, Members(shared, *own))

    results = jax.shard_map(
        local,
        mesh=layout.mesh,
        in_specs=(PartitionSpec(), spec),
        out_specs=spec,
        check_vma=False,
    )(arrays, own)
    if spare and layout.mesh.explicit_axes:
        whole = NamedSharding(layout.mesh, PartitionSpec())
        results = jax.sharding.reshard(results, whole)
    return jax.tree.map(lambda x: x[:count], results) if spare else results
