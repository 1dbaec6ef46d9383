"""The ways in which a solve can end."""

import enum

import jax.numpy as jnp
from jax import Array


class StatusCode(enum.IntEnum):
    """The outcomes of a solve."""

    OK = 0
    NEGATIVE_RATE = enum.auto()
    NOT_FINITE = enum.auto()
    NEGATIVE_STATE = enum.auto()
    STEP_TOO_SMALL = enum.auto()
    MAX_STEPS = enum.auto()
    BAD_Y0 = enum.auto()
    BAD_TS = enum.auto()
    BAD_DT = enum.auto()
    BAD_TOLERANCE = enum.auto()
    BAD_EVENT = enum.auto()
    NEGATIVE_EVENT = enum.auto()
    ENDLESS_EVENT = enum.auto()
    CHATTER = enum.auto()
    OUT_OF_RANGE = enum.auto()
    OVERDRAWN = enum.auto()
    NEGATIVE_DENOMINATOR = enum.auto()
    UNSOLVED_STAGE = enum.auto()


def first_code(*cases: tuple[Array | bool | None, Array | StatusCode]) -> Array:
    """The code of the first `(condition, code)` that holds, or else the last."""
    result = jnp.int32(cases[-1][1])
    for holds, code in reversed(cases[:-1]):
        if holds is not None:
            result = jnp.where(holds, jnp.int32(code), result)
    return result
