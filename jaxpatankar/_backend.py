"""The one way to the insides of JAX, XLA and Equinox: jaxprs, and all that is private.

`tests/test_backend.py` fails with a plain message when one of these changes.
"""

import contextlib
import enum
import functools
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax._src import config, core
from jax.core import AbstractValue as AbstractValue
from jax.core import Atom as Atom
from jax.core import ShapedArray as ShapedArray
from jax.core import Tracer as Tracer
from jax.core import eval_context as eval_context
from jax.core import eval_jaxpr as eval_jaxpr
from jax.extend.core import ClosedJaxpr as ClosedJaxpr
from jax.extend.core import Effect as Effect
from jax.extend.core import Jaxpr as Jaxpr
from jax.extend.core import JaxprEqn as JaxprEqn
from jax.extend.core import Literal as Literal
from jax.extend.core import Primitive as Primitive
from jax.extend.core import Var as Var
from jax.extend.core import find_top_trace, primitives
from jax.extend.core import jaxpr_as_fun as jaxpr_as_fun
from jax.extend.core import jaxprs_in_params as jaxprs_in_params
from jax.interpreters import ad as ad
from jax.interpreters import batching as batching
from jax.interpreters import mlir as mlir
from jax.interpreters import partial_eval
from jax.typing import ArrayLike
from jaxtyping import PyTree

Tangent = Array | ad.Zero
"""What the derivative rule of a primitive is given for an operand."""


def names(text: str) -> frozenset[str]:
    """The words of a text."""
    return frozenset(text.split())


_OF_JAX = {
    x.name: x
    for module in (primitives, lax)
    for x in vars(module).values()
    if isinstance(x, Primitive)
}


def name_of(eqn: JaxprEqn) -> str:
    """That of its primitive, unless a user's has taken the name of one of JAX's."""
    name = eqn.primitive.name
    is_own = _OF_JAX.get(name, eqn.primitive) is eqn.primitive
    return name if is_own else f"another {name}"


def is_of_jax(primitive: Primitive) -> bool:
    """Whether JAX itself defines a primitive."""
    return any(primitive is x for x in _of_loaded_modules(len(sys.modules)))


@functools.lru_cache(1)
def _of_loaded_modules(count: int) -> list[Primitive]:
    own = [x for name, x in list(sys.modules.items()) if name.startswith("jax._src.")]
    return [
        x for module in own for x in vars(module).values() if isinstance(x, Primitive)
    ]


def is_eager() -> bool:
    """Whether we run outside every transformation, such as `jit` or `grad`."""
    return type(find_top_trace(())).__name__ == "EvalTrace"


def in_any_member(flag: Array) -> Array:
    """Reduce `flag` over every enclosing `vmap`, so that a branch on it stays one."""
    return eqxi.unvmap_any(flag)


def most_in_any_member(count: Array) -> Array:
    """The largest of an integer over every enclosing `vmap`."""
    return eqxi.unvmap_max(count)


@functools.cache
def _no_origin() -> core.DebugInfo:
    return jax.make_jaxpr(lambda: ())().jaxpr.debug_info.with_unknown_names()


def assembled(
    consts: Mapping[Var, ArrayLike],
    inputs: Sequence[Var],
    eqns: Sequence[JaxprEqn],
    results: Sequence[Atom],
) -> ClosedJaxpr:
    """A jaxpr from its parts."""
    effects = frozenset().union(*(eqn.effects for eqn in eqns))
    lists = list(consts), list(inputs), list(results), list(eqns)
    return ClosedJaxpr(Jaxpr(*lists, effects, _no_origin()), list(consts.values()))  # pyright: ignore[reportArgumentType, reportCallIssue]


def run_equations(
    eqns: Sequence[JaxprEqn], known: Mapping[Var, ArrayLike], wanted: Sequence[Atom]
) -> list[Array]:
    """Evaluate some equations of a jaxpr, given the values of their inputs."""
    part = assembled({}, list(known), eqns, wanted).jaxpr
    return eval_jaxpr(part, [], *known.values())


def bind(eqn: JaxprEqn, operands: Sequence[ArrayLike]) -> list[Array]:
    """Evaluate one equation. Its literals stay as they are."""
    known = {x: a for x, a in zip(eqn.invars, operands) if not isinstance(x, Literal)}
    return run_equations([eqn], known, eqn.outvars)


class Axis(Protocol):
    """What a batching rule is told of the axis that `vmap` adds."""

    size: int
    explicit_mesh_axis: tuple[str, ...] | None
    """The axes of a mesh over which it is spread, if its type says so."""


def default_platform() -> str:
    """Where a call runs unless its arrays are placed, heeding `jax.default_device`."""
    device = config.default_device.value or jax.default_backend()
    return device if isinstance(device, str) else device.platform


def tracing_settings() -> tuple[str, ...]:
    """The settings of JAX's on which a jaxpr may depend, apart from any mesh."""
    plain, values = bool | int | str | enum.Enum, config.trace_context()
    return tuple(repr(x) if isinstance(x, plain) else "" for x in values)


def is_mapped_over_devices() -> bool:
    """Whether we run in a checked `shard_map`, or a `vmap` along an explicit axis."""
    return bool(config._check_vma.value or core.get_axis_env().explicit_mesh_axis_names)


@contextlib.contextmanager
def without_mesh() -> Iterator[None]:
    """Trace as if there were one device."""
    nothing = jax.sharding.AbstractMesh((), ())
    with config._check_vma(False), jax.sharding.use_abstract_mesh(nothing):
        yield


def on_every_device(
    fn: Callable[..., Array], mesh: jax.sharding.AbstractMesh, *operands: PyTree
) -> Array:
    """Call `fn` on each device of a mesh, with the same operands."""
    if not (axes := {*mesh.auto_axes, *mesh.explicit_axes}):
        return fn(*operands)
    with core.remove_explicit_mesh_axis_names(tuple(axes)):
        return jax.shard_map(
            fn,
            mesh=mesh,
            in_specs=jax.P(),
            out_specs=jax.P(),
            axis_names=axes,
            check_vma=False,
        )(*operands)


def placed_like(aval: ShapedArray, operands: Sequence[ShapedArray]) -> ShapedArray:
    """A type on the mesh of some operands, which varies wherever one of them does."""
    meshes = (x.sharding.mesh for x in operands if not x.sharding.mesh.empty)
    mesh = next(meshes, jax.sharding.get_abstract_mesh())
    varying = frozenset().union(*(x.mat.varying for x in operands))
    return aval.update(
        sharding=jax.NamedSharding(mesh, jax.P()),
        manual_axis_type=aval.mat.update(varying=varying),
    )


def varying_alike(operands: Sequence[Array], user: ClosedJaxpr) -> list[Array]:
    """Operands that each vary along every axis along which a jaxpr's results may."""
    if not config._check_vma.value:
        return list(operands)
    own = [jax.typeof(x).mat.varying for x in operands]
    # Those that it names itself, as `lax.axis_index` does.
    named = {x.name for x in user.effects if isinstance(x, core.NamedAxisEffect)}
    axes = (named & set(jax.sharding.get_abstract_mesh().manual_axes)).union(*own)
    return [
        lax.pcast(x, tuple(axes - has), to="varying") for x, has in zip(operands, own)
    ]


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Those of a jaxpr and of all that it holds."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from equations(inner)


def shaped(atom: Atom) -> ShapedArray:
    """The shape and dtype of a variable or literal."""
    assert isinstance(atom.aval, ShapedArray)
    return atom.aval


def is_float(atom: Atom) -> bool:
    """Whether a variable or literal has a type with derivatives."""
    return jnp.issubdtype(shaped(atom).dtype, jnp.inexact)


def has_while_loop(jaxpr: Jaxpr) -> bool:
    """Whether it has a loop that reverse mode may refuse."""
    return any(name_of(eqn) == "while" for eqn in equations(jaxpr))


def parts(source: Jaxpr | ClosedJaxpr) -> tuple[Jaxpr, Sequence[Array]]:
    """A jaxpr, and the values of its constants. Newer JAX has one class for both."""
    return (
        (source.jaxpr, source.consts)
        if isinstance(source, ClosedJaxpr)
        else (source, ())
    )


def opened(closed: ClosedJaxpr) -> tuple[Jaxpr, Sequence[Array]]:
    """A jaxpr that takes the constants of `closed` as its first inputs, and those."""
    source = closed.jaxpr
    inputs = [*source.constvars, *source.invars]
    info = source.debug_info.with_unknown_names()
    jaxpr = Jaxpr([], inputs, source.outvars, source.eqns, source.effects, info)
    return jaxpr, list(map(unmarked, closed.consts))


def unmarked(x: Array) -> Array:
    """A value from outside `without_mesh` says that it varies until it is worked on."""
    varies = isinstance(x, Tracer) and jax.typeof(x).mat.varying
    return x[None].squeeze(0) if varies else x


def without_values(closed: ClosedJaxpr) -> Jaxpr:
    """A jaxpr that does not keep the values of its constants alive."""
    return ClosedJaxpr(closed.jaxpr, [None] * len(closed.consts)).jaxpr


def without_tracers(closed: ClosedJaxpr) -> tuple[ClosedJaxpr, list[Array]]:
    """A jaxpr that takes the traced constants of `closed` first, and those."""
    source = closed.jaxpr
    traced, fixed = {}, {}
    for var, value in zip(source.constvars, closed.consts):
        (traced if isinstance(value, Tracer) else fixed)[var] = value
    inputs, info = [*traced, *source.invars], source.debug_info.with_unknown_names()
    jaxpr = Jaxpr(
        list(fixed), inputs, source.outvars, source.eqns, source.effects, info
    )
    return ClosedJaxpr(jaxpr, list(fixed.values())), list(traced.values())


def pruned(closed: ClosedJaxpr, wanted: Sequence[bool]) -> ClosedJaxpr:
    """A jaxpr with only some results, and only the work for those. Its inputs stay."""
    jaxpr, consts = opened(closed)
    jaxpr, _ = partial_eval.dce_jaxpr(jaxpr, wanted, instantiate=True)
    fixed, inputs = jaxpr.invars[: len(consts)], jaxpr.invars[len(consts) :]
    rest = jaxpr.outvars, jaxpr.eqns, jaxpr.effects, jaxpr.debug_info
    return ClosedJaxpr(Jaxpr(fixed, inputs, *rest), consts)


def prune_by(
    primitive: Primitive, rule: Callable[[Sequence[bool], JaxprEqn], JaxprEqn]
) -> None:
    """Let `rule` change the equations of a pure primitive, given the results in use."""

    def each(wanted: list[bool], *rest: PyTree) -> tuple[list[bool], JaxprEqn | None]:
        eqn, is_used = rest[-1], any(wanted)  # Newer JAX has an argument in between.
        return [is_used] * len(eqn.invars), rule(wanted, eqn) if is_used else None

    partial_eval.dce_rules[primitive] = each


class Call(NamedTuple):
    """The jaxpr that an equation runs, and which of its operands that gets."""

    jaxpr: Jaxpr | ClosedJaxpr
    operands: Sequence[int]


_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "checkpoint": "jaxpr"} | dict.fromkeys(
    ("closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr"
)
_CALLS["custom_vmap_call"] = "call"


def called(eqn: JaxprEqn) -> Call | None:
    """The call that gives an equation's value on the CPU, if it is only a call."""
    name, params, count = name_of(eqn), eqn.params, len(eqn.invars)
    if name in _CALLS:
        return Call(params[_CALLS[name]], range(count))
    if name == "custom_linear_solve":
        sizes = params["const_lengths"]
        first = sizes.matvec + sizes.vecmat
        own = [*range(first, first + sizes.solve), *range(sum(sizes), count)]
        return Call(params["jaxprs"].solve, own)
    if name == "cond" and (platforms := params.get("branches_platforms")):
        # From `lax.platform_dependent`, whose default branch has `None` and is last.
        on_cpu = [own is None or "cpu" in own for own in platforms]
        return Call(params["branches"][on_cpu.index(True)], range(1, count))
    if name == "while" and params["cond_jaxpr"].out_avals[0].shape:
        return Call(_with_one_test(eqn), range(count))
    if name == "call_hi_primitive":  # A function of jax.numpy's, defined by others.
        primitive = params["_prim"]

        def expanded(*operands: Array) -> list[Array]:
            given = jax.tree.unflatten(primitive.in_tree, operands)
            return jax.tree.leaves(primitive.expand(*given))

        return Call(jax.make_jaxpr(expanded)(*map(shaped, eqn.invars)), range(count))
    return None


def rule_within(eqn: JaxprEqn, folder: str) -> str | None:
    """Where the derivative of a `custom_jvp` is defined, if that is in this folder."""
    rule = eqn.params.get("jvp_jaxpr_fun")
    name, _, place = (rule.debug_info.func_src_info if rule else "").partition(" at ")
    return f"{name} {place[len(folder) :]}" if place.startswith(folder) else None


def _with_one_test(loop: JaxprEqn) -> ClosedJaxpr:
    """A `while` to which `vmap` gave a test for each member, as a plain one.

    It runs until all have ended, and holds those that have. They lead each array.
    """
    test, body = loop.params["cond_jaxpr"], loop.params["body_jaxpr"]
    first, second = loop.params["cond_nconsts"], len(loop.invars) - len(loop.outvars)

    def plain(*operands: Array) -> list[Array]:
        def tested(state: list[Array]) -> tuple[Array, list[Array]]:
            return jaxpr_as_fun(test)(*operands[:first], *state)[0], state

        def step(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            going, state = carry
            moved = jaxpr_as_fun(body)(*operands[first:second], *state)
            flags = (lax.broadcast_in_dim(going, x.shape, axes) for x in state)
            return tested(list(map(lax.select, flags, moved, state)))

        axes, start = range(test.out_avals[0].ndim), tested(list(operands[second:]))
        return lax.while_loop(lambda carry: carry[0].any(), step, start)[1]

    return jax.make_jaxpr(plain)(*map(shaped, loop.invars))


def scan_counts(eqn: JaxprEqn) -> tuple[int, int]:
    """How many operands of a `scan` are constant, and how many are carried."""
    if "num_consts" in eqn.params:
        return eqn.params["num_consts"], eqn.params["num_carry"]
    constants, carried, _ = eqn.params["ft_in"].update(eqn.invars).unpack()
    return len(list(constants)), len(list(carried))


def printed(closed: ClosedJaxpr) -> str:
    """The text of a jaxpr, which does not tell how often it has been pruned.

    The trees that group the operands of a `scan` get deeper each time.
    """
    text = str(closed)
    for eqn in equations(closed.jaxpr):
        if name_of(eqn) == "scan":
            for key in eqn.params.keys() & {"ft_in", "ft_out"}:
                text = text.replace(f"{key}={eqn.params[key]}", key)
            text += f"\n{scan_counts(eqn)}"
    return text


def is_for_export(ctx: mlir.LoweringRuleContext) -> bool:
    """Whether this lowering is `jax.export`'s, which must run in other processes."""
    return ctx.module_context.lowering_parameters.for_export


def keep_until_compiled(ctx: mlir.LoweringRuleContext, thing: object) -> None:
    """Tie the life of an object to that of the module being lowered."""
    ctx.module_context.add_keepalive(thing)
