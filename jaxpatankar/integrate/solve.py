"""Solving for one trajectory."""

from collections.abc import Iterable

from .._backend import is_eager
from .._jit.compiled import call_compiled
from .._types import (
    Args,
    Autodiff,
    Backend,
    Dose,
    LinearSolver,
    Number,
    State,
    Times,
    Tolerance,
)
from ..model.packing import float_type
from ..schemes.base import Scheme
from ..systems.base import System
from ..systems.inputs import as_args, checked_state, require_start
from ..systems.reactions import Reactions
from .adjoint.reverse import explain_forward_mode
from .events.event import Event
from .member import solve_member, solve_whole
from .options import checked_settings, options_among
from .results.reporting import reported
from .solution import Solution


def solve(
    system: System,
    y0: State,
    ts: Times,
    args: Args = None,
    *,
    scheme: Scheme | None = None,
    dt: Number | None = None,
    rtol: Tolerance | None = None,
    atol: Tolerance | None = None,
    first_step: Number | None = None,
    max_steps: int | None = None,
    jump_ts: Times | None = None,
    doses: Iterable[Dose] | None = None,
    events: Event | Iterable[Event] | None = None,
    interpolate: bool = True,
    linear_solver: LinearSolver = "auto",
    autodiff: Autodiff = "reverse",
    backend: Backend = "auto",
    widen: bool = True,
    throw: bool = True,
) -> Solution:
    """Integrate a system. No amount turns negative or is lost, at any step size.

    Only `signed` components can be negative, and species from which the equations take
    while they are empty, if the system has `when_empty="follow"`, as `ODE` and
    `Reactions` have by default. A direct call warns if one of those goes below zero.

    The first call compiles. Later calls with the same system and shapes do not.

    Args:
        system: The model: an `ODE`, `Flows`, `PDS`, `Reactions` or `SparsePDS`.
        y0: The state at `ts[0]`: an array, dict or named tuple. Its
            precision is that of the results.
        ts: The increasing output times, of which the first is the start. They may be
            padded with infinities, whose outputs are NaN.
        args: Any pytree, passed on to the model. Its numbers arrive as JAX scalars,
            and its integers as floats unless the model needs an integer.
        scheme: By default `RosenbrockPatankar()`, but `MPRK43I(1.0, 0.5)` for fixed
            steps where no component is signed and no reaction may be stopped.
        dt: If given, each interval is cut into the fewest equal steps no longer than
            this. Otherwise steps adapt to the tolerances.
        rtol: The relative tolerance, for all species or for each. The default is 1e-5
            in float64 and 1e-4 in float32.
        atol: The absolute tolerance, likewise. By default it follows the scale of the
            solution, and the default scheme solves again more strictly if
            `stats.global_error` is over 100 `rtol`. A direct call warns if it stays so.
        first_step: The length of the first adaptive step to try. To continue a solve,
            give its `next_step`, with its `y_end` as `y0`.
        max_steps: The most steps to try in a pass. By default, adaptive steps get a
            million plus one for each stop, and fixed steps have no limit.
        jump_ts: Times at which the rates jump. Comparisons of t are found without it.
        doses: `[(t, amounts), ...]`, where the amounts are shaped like `y0` or are a
            dict of some species, and `t` is a time or an array of times. The amounts
            may then have a row for each. An output at a dose's time includes the dose.
        events: A list of `Event`. Those that coincide fire in this order.
        interpolate: Whether adaptive steps pass over the output times. If not, a step
            ends on each, as fixed steps always do.
        linear_solver: `"auto"` is subtraction-free elimination. `"dense"` is
            `jnp.linalg.solve`, which is slower and loses the guarantees on very stiff
            steps.
        autodiff: `"reverse"` for `jax.grad`, `jax.jacrev` and `jax.hessian`;
            `"forward"` for `jax.jvp` and `jax.jacfwd`.
        backend: `"auto"` runs machine code on the CPU where it can, and `"jax"` is
            plain JAX everywhere. `explain` tells which a model gets.
        widen: Whether a float32 state is solved in float64, and only its results are
            rounded. Without that a batch is up to twice as fast, and far faster on
            most GPUs, but stiff rates and very large or small ones can come out wrong.
        throw: Whether a failure raises an error, or is only reported in the result.

    Raises:
        ValueError: An argument is invalid.
        SolveError: The solve failed and `throw` is true. Under `jit` or `vmap` the
            same message comes in a `RuntimeError` of JAX's.
    """
    options = options_among(locals())
    args = as_args(args)
    y0 = checked_state(system, y0, "y0", args)
    require_start(system, y0, "y0")
    settings = checked_settings(float_type(y0), ts, options)
    type(system).review(system, y0, args, settings.dosed)
    fn = solve_member
    if is_eager() and not settings.events:  # An event gets `args` as they are.
        y0, args = type(system).gathered(system, y0, args, not settings.why_plain)
        fn = solve_whole if isinstance(system, Reactions) else fn
    try:
        solution = call_compiled(
            fn,
            (system, settings, y0),
            args,
            settings.why_plain,
            settings.widens,
        )
    except TypeError as error:
        explain_forward_mode(error)
        raise
    return reported(solution, settings, throw)
