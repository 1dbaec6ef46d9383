"""A step of an MPRK or GeCo scheme, rewritten as a step of an NSARK method."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._types import Args, Number, State
from ..linear.network import OUTSIDE
from ..model.build import build_model
from ..model.choice import MOST_UNROLLED_SPECIES
from ..schemes.base import Scheme
from ..schemes.nsark import NSARK
from ..schemes.step import step
from ..schemes.tableau import entries
from ..systems.base import System
from ..systems.inputs import as_state
from ..systems.split import Split
from .butcher import Flow, butcher_form


class NSARKForm(eqx.Module):
    """The coefficients of one step, and the splitting that they act on.

    Attributes:
        A: a_ij^[ν], with the shape (terms, s, s).
        b: b_j^[ν], with the shape (terms, s).
        c: The times of the stages, as fractions of the step.
        system: The system, split into the terms F^[ν].
    """

    A: Array
    b: Array
    c: Array
    system: Split

    @property
    def scheme(self) -> NSARK:
        """The method with these coefficients, which repeats the step on `system`."""
        A = [[row[:i] for i, row in enumerate(entries(x))] for x in entries(self.A)]
        return NSARK(A, self.b, self.c)


class _Terms(eqx.Module):
    """dy/dt as one term for each group of flows, or else as a single term."""

    system: System
    groups: tuple[tuple[Flow, ...], ...] | None = eqx.field(static=True)

    def __call__(self, t: Array, state: State, args: Args) -> list[State]:
        model = build_model(self.system.describe(state, args), solves=0)
        y = model.packing.pack(state)
        if self.groups is None:
            return [model.packing.unpack(model.derivative(t, y))]
        rates = model.flows(t, y)
        terms = (model.network.net({k: rates[k] for k in g}, y) for g in self.groups)
        return [model.packing.unpack(term) for term in terms]


def nsark_form(
    scheme: Scheme, system: System, t: Number, y: State, h: Number, args: Args = None
) -> NSARKForm:
    """The solution-dependent coefficients of a step, with the paper's splitting.

    For an MPRK scheme, F^[ν] holds all flows out of species ν, and one more term holds
    the sources, if there are any. Under a negative coefficient a flow takes the weight
    of its destination, so such a scheme gets one term for each flow. A GeCo scheme has
    a single term.

    Args:
        scheme: An MPRK scheme in Butcher or Shu–Osher form, or a GeCo scheme.
        system: The model.
        t: The time at the start of the step.
        y: The state at that time.
        h: The step size.
        args: Passed on to the model's functions.

    Raises:
        ValueError: The scheme has no such form, or the system is not small.
    """
    taken = step(scheme, system, t, y, h, args)
    form = butcher_form(scheme)
    if form is None:
        raise ValueError(
            f"`scheme` is {type(scheme).__name__}, which is neither an MPRK scheme in "
            "Butcher or Shu–Osher form nor a GeCo scheme. `step(...).weights` gives "
            "its weights."
        )
    y = system.complete(as_state(y, "y"), args)
    model = build_model(system.describe(y, args), solves=0)
    (weights,) = model.packing.stack().pack(taken.weights)
    groups, representatives = None, [(0, 0)]
    if form.patankar:
        if model.packing.grid or model.packing.stacked:
            raise ValueError(
                "The splitting has a term for each species, so `system` must have at "
                f"most {MOST_UNROLLED_SPECIES} of them, and be no grid or `SparsePDS`."
            )
        flows = sorted(
            model.flows(jnp.asarray(t, weights.dtype), model.packing.pack(y))
        )
        if form.switches and flows:
            groups, representatives = tuple((flow,) for flow in flows), flows
        else:
            donors = [*range(model.packing.size)]
            donors += [OUTSIDE] * any(src == OUTSIDE for src, _ in flows)
            groups = tuple(tuple(f for f in flows if f[0] == k) for k in donors)
            representatives = [(k, k) for k in donors]
    weights = weights.reshape(len(weights), -1)
    A, b = zip(*(form.weighted(weights, flow) for flow in representatives))
    A, b, c = (jnp.array(x, weights.dtype) for x in (A, b, form.nodes))
    return NSARKForm(A, b, c, Split(_Terms(system, groups)))
