"""The record of a test problem."""

import dataclasses
import pkgutil
from collections.abc import Callable

from jax import Array

from .._types import Args, State
from ..systems.base import System
from ..systems.flows import Ends


@dataclasses.dataclass(frozen=True)
class Problem:
    """A system with everything needed to solve it.

    Attributes:
        system: The model.
        y0: The initial state.
        t_span: The start and the end.
        args: The parameters by name, or `None` if there are none.
        names: The species.
        source: Where the problem comes from.
        reference: The state at the end, shaped like `y0`, if one is on record.
    """

    system: System
    y0: State
    t_span: tuple[float, float]
    args: Args
    names: tuple[str, ...]
    source: str
    reference: State | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class WithDefaults:
    """A function of flows whose `args` may leave out parameters, or be `None`."""

    fn: Callable[..., dict[Ends, Array]]

    @property
    def defaults(self) -> dict[str, float]:
        """The parameters: the function's keyword arguments."""
        return dict(self.fn.__kwdefaults__ or {})

    def __reduce__(self) -> tuple[Callable[[str], object], tuple[str]]:
        # This object has taken the function's name, so it is pickled by that.
        return pkgutil.resolve_name, (f"{self.fn.__module__}:{self.fn.__name__}",)

    def __call__(self, t: Array, y: Array, args: Args) -> dict[Ends, Array]:
        given = {} if args is None else args
        if not isinstance(given, dict) or given.keys() - self.defaults.keys():
            raise ValueError(
                f"`args` must be a dict with some of {list(self.defaults)}, but got "
                f"{list(given) if isinstance(given, dict) else type(given).__name__}."
            )
        return self.fn(t, y, **given)
