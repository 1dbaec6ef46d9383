"""The words for a failure: its cause, and the remedies that suit the call."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from ..._types import Species
from .codes import StatusCode

MOST_SHOWN = 12
"""A message shows the whole of a state with up to so many components."""


@dataclasses.dataclass(frozen=True)
class Circumstances:
    """What a message must know of the call.

    All compare equal, so that the results of different calls have one structure.
    """

    names: tuple[Species, ...] | None = dataclasses.field(default=None, compare=False)
    grid: tuple[int, ...] = dataclasses.field(default=(), compare=False)
    traits: frozenset[str] = dataclasses.field(default=frozenset(), compare=False)
    """Those that `_REMEDIES` asks about."""
    followed: tuple[int, ...] = dataclasses.field(default=(), compare=False)
    """The species that are followed below zero."""

    def component(self, index: int) -> str:
        """The name of an entry of the flattened state."""
        species, cell = divmod(index, math.prod(self.grid))
        place = [int(k) for k in np.unravel_index(cell, self.grid)] if self.grid else []
        if self.names is None:
            return f"y{[species, *place]}"
        return f"{self.names[species]}{place or ''}"


_CAUSES = {
    StatusCode.OK: "The solve succeeded",
    StatusCode.NEGATIVE_RATE: "{flow} turned negative{when}",
    StatusCode.NOT_FINITE: "{flow_or_species} became NaN or infinite{when}",
    StatusCode.NEGATIVE_STATE: "The state turned negative{when}{fastest}",
    StatusCode.STEP_TOO_SMALL: "The step size became too small to go on{when}{fastest}",
    StatusCode.MAX_STEPS: "The solve used up `max_steps`{when}{fastest}",
    StatusCode.BAD_Y0: "`y0` has a negative, NaN or infinite entry for {species}",
    StatusCode.BAD_TS: "`ts` decreases or is not finite",
    StatusCode.BAD_DT: "{step}",
    StatusCode.BAD_TOLERANCE: (
        "`rtol` or `atol` is negative, or below the precision of the state"
    ),
    StatusCode.BAD_EVENT: (
        "A dose is negative or comes before `ts[0]`, or `doses` or `jump_ts` holds a "
        "NaN"
    ),
    StatusCode.NEGATIVE_EVENT: (
        "An event's `then` made {species} negative, NaN or infinite{when}"
    ),
    StatusCode.ENDLESS_EVENT: (
        "An event fires without end, at ever shorter intervals{when}"
    ),
    StatusCode.CHATTER: (
        "{flow} chatters{when}: on either side of a switch, the rates drive the state "
        "back across"
    ),
    StatusCode.OUT_OF_RANGE: "float32 cannot hold these amounts, only 1e-38 to 3e38",
    StatusCode.OVERDRAWN: "A flow goes on taking from {species}, which is empty{when}",
    StatusCode.NEGATIVE_DENOMINATOR: (
        "A denominator of `scheme` was negative or zero{when}"
    ),
    StatusCode.UNSOLVED_STAGE: "Newton's method failed on a stage of `scheme`{when}",
}
_DECLARE = "takes signed", "If the component is no amount, list it in `signed`."
_BELOW_ZERO = (
    "followed",
    "If a rate has no value at or below zero, give the system `when_empty='stop'`.",
)
# Each remedy has the trait that a call needs for it to help, or with "not " must lack.
_REMEDIES: dict[StatusCode, list[tuple[str, str]]] = {
    StatusCode.OK: [],
    StatusCode.NEGATIVE_RATE: [
        ("mass action", "Its rate constant is negative: correct `args`."),
        (
            "rate laws",
            "With the file's own constants it cannot. Correct `args`, or put your "
            "values in the file, or leave out `scheme` and `dt`: it may then run "
            "either way.",
        ),
        (
            "not reactions",
            "Every flow must be non-negative: state the reverse flow as a flow of its "
            "own, so that k * (a - b) from A to B becomes k * a from A to B and k * b "
            "from B to A.",
        ),
        ("flows", "Or use `Flows(..., reversible=True)`."),
    ],
    StatusCode.NOT_FINITE: [
        (
            "timed",
            "If a rate is infinite at the first time, as t**-0.3 is at 0, start "
            "slightly later, or add a tiny number to t: (t + 1e-30)**-0.3.",
        ),
        _BELOW_ZERO,
        ("reactions", "Look for a solution that blows up, or a NaN in `args`."),
        ("rate laws", "A formula may also reach 0/0, or the end of its `piecewise`."),
        (
            "not reactions",
            "Look for a NaN in `args`, a 0/0 where a species is zero, or a solution "
            "that blows up.",
        ),
        ("events", "An event's `when` may be the cause too."),
        ("narrow", "If float32 has overflowed, turn on `jax_enable_x64`."),
    ],
    StatusCode.NEGATIVE_STATE: [
        ("dense", "`linear_solver='dense'` can do that on stiff steps: leave it out."),
        ("not dense", "A scheme with weights of your own can do that."),
        ("not adaptive", "A smaller `dt` may help."),
    ],
    StatusCode.STEP_TOO_SMALL: [
        ("", "The solution may blow up here. If not, loosen `rtol` or `atol`."),
        _BELOW_ZERO,
        ("timed", "If a rate jumps here, name the time in `jump_ts`."),
        ("narrow", "float32 may be too coarse: turn on `jax_enable_x64`."),
    ],
    StatusCode.MAX_STEPS: [
        ("adaptive", "Raise it, or loosen `rtol` or `atol`."),
        ("not adaptive", "Raise it, or give a larger `dt`."),
        ("slow if stiff", "If the system is stiff, use `RosenbrockPatankar()`."),
        ("narrow", "float32 may be too coarse: turn on `jax_enable_x64`."),
    ],
    StatusCode.BAD_Y0: [("", "Make it finite and non-negative."), _DECLARE],
    StatusCode.BAD_TS: [("", "Give increasing times.")],
    StatusCode.BAD_DT: [("", "Give a larger one.")],
    StatusCode.BAD_TOLERANCE: [
        ("", "Loosen it."),
        ("float32", "Or turn on `jax_enable_x64`, and give `y0` in float64."),
    ],
    StatusCode.BAD_EVENT: [("", "Correct it.")],
    StatusCode.NEGATIVE_EVENT: [
        ("", "Take no more than there is."),
        _DECLARE,
    ],
    StatusCode.ENDLESS_EVENT: [
        (
            "",
            "Make its `then` move the state well away from the zero of its `when`, or "
            "end the solve sooner.",
        )
    ],
    StatusCode.CHATTER: [
        (
            "reactions",
            "Replace `piecewise(a, x > c, b)` by a steep, smooth "
            "`b + (a - b) / (1 + exp((c - x) / width))`.",
        ),
        (
            "not reactions",
            "Replace `jnp.where(x > c, a, b)` by a steep, smooth "
            "`b + (a - b) * jax.nn.sigmoid((x - c) / width)`.",
        ),
    ],
    StatusCode.OVERDRAWN: [
        ("", "Make it vanish with its source, by a factor such as `y / (y + small)`."),
        (
            "cannot follow",
            "Or leave `scheme` out, and it goes below zero; or give the system "
            "`when_empty='stop'`.",
        ),
        ("stopped flows", "Or use `scheme=jp.MPRK43I()`."),
        ("reactions", "Or put your values in the file, and it may go below zero."),
    ],
    StatusCode.NEGATIVE_DENOMINATOR: [
        (
            "",
            "Make it positive for all positive stages: write an extrapolation such as "
            "2 Y1 - Y0 as Y1**2 / Y0.",
        ),
        ("not adaptive", "A smaller `dt` may help too."),
    ],
    StatusCode.UNSOLVED_STAGE: [
        ("not adaptive", "Give a smaller `dt`."),
        ("", "Look for a NaN in the rates or the coefficients, or a jump in them."),
    ],
    StatusCode.OUT_OF_RANGE: [
        ("", "Change the units, or turn on `jax_enable_x64` and give `y0` in float64.")
    ],
}


def message_for(
    code: StatusCode, details: np.ndarray | None, call: Circumstances
) -> str:
    """What went wrong, when and where, and what to do about it."""
    t, *places = [math.nan, -1, -1, -1] if details is None else details.tolist()
    species, src, dst = (call.component(int(k)) if k >= 0 else None for k in places[:3])
    ends = (f"{word} {x}" for word, x in (("from", src), ("to", dst)) if x)
    flow = " ".join(["The flow", *ends]) if src or dst else None
    cause = _CAUSES[code].format(
        when="" if math.isnan(t) else f" at t = {t:.6g}",
        flow=flow or "A rate",
        flow_or_species=flow or species or "A rate or the state",
        fastest=f", with {species} changing fastest" if species else "",
        species=species or "a species",
        step="`first_step` is not positive"
        if "continued" in call.traits
        else "`dt` is not positive, or would need over a billion steps",
    )
    return " ".join(
        [f"{cause}.", *_state(code, places[3:], call), *_remedies(code, call)]
    )


def warning_below_zero(flags: np.ndarray, call: Circumstances) -> str:
    """For flags with the `followed` species along the last axis."""
    rows = np.array(call.followed)[flags.reshape(-1, flags.shape[-1]).any(0)]
    names = [str(call.names[k]) if call.names else f"y[{k}]" for k in rows]
    more = f" and {len(names) - MOST_SHOWN} more" if names[MOST_SHOWN:] else ""
    members = flags.any(-1)
    where = f" in {members.sum()} of {members.size} members" if members.ndim else ""
    declare = " If it is no amount, list it in `signed`." * (
        "takes signed" in call.traits
    )
    return (
        f"{', '.join(names[:MOST_SHOWN])}{more} went below zero{where}, since the "
        "equations take from an empty species. Give the system `when_empty='stop'` to "
        f"stop such flows.{declare}"
    )


def _state(code: StatusCode, state: list[float], call: Circumstances) -> Iterator[str]:
    if state and "{when}" in _CAUSES[code]:
        values = (f"{call.component(k)} = {x:.4g}" for k, x in enumerate(state))
        yield f"The last state was {', '.join(values)}."


def _remedies(code: StatusCode, call: Circumstances) -> Iterator[str]:
    for trait, text in _REMEDIES[code]:
        has = trait.removeprefix("not ") in call.traits
        if not trait or has != trait.startswith("not "):
            yield text
