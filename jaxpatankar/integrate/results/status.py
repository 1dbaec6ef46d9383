"""How a solve ended, as users see it."""

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from ..._pytrees import is_known
from .codes import StatusCode
from .messages import Circumstances, message_for


class Status(eqx.Module):
    """How a solve ended. It prints as its name and message, and equals its name.

    Attributes:
        code: An integer for each member, which is 0 for success.
    """

    code: Array | np.ndarray
    # The time, the three components of a `Culprit`, and a state that is small enough.
    _details: Array | np.ndarray | None = None
    _call: Circumstances = eqx.field(static=True, default=Circumstances())

    @property
    def name(self) -> str | np.ndarray:
        """`"ok"`, `"negative_rate"` and so on; an array of them for a batch."""
        names = np.array([code.name.lower() for code in StatusCode], object)
        return names[np.asarray(self.code)]

    @property
    def message(self) -> str | np.ndarray:
        """The cause, its time and place, and the remedy; for a batch, an array."""
        codes = np.asarray(self.code)
        details = None if self._details is None else np.asarray(self._details)
        found = np.full(
            codes.shape, message_for(StatusCode.OK, None, self._call), object
        )
        for member in map(tuple, np.argwhere(codes)):
            own = None if details is None else details[member]
            found[member] = message_for(StatusCode(codes[member]), own, self._call)
        return found[()]

    def __getitem__(
        self, member: int | np.integer | slice | tuple[int, ...] | np.ndarray | Array
    ) -> "Status":
        return jax.tree.map(lambda x: np.asarray(x)[member], self)

    def __eq__(self, other: object) -> PyTree[bool]:  # pyright: ignore[reportIncompatibleMethodOverride]
        if isinstance(other, str):
            if other.upper() not in StatusCode.__members__:
                names = [code.name.lower() for code in StatusCode]
                raise ValueError(f"No status is called {other!r}. They are {names}.")
            other = StatusCode[other.upper()].value
        return self.code == (other.code if isinstance(other, Status) else other)

    def __ne__(self, other: object) -> PyTree[bool]:
        return (self == other) ^ True

    def __repr__(self) -> str:
        if not is_known(self.code):
            return f"Status({self.code})"
        if not np.ndim(self.code):
            return f"{self.name}: {self.message}"
        _, firsts, counts = np.unique(self.code, return_index=True, return_counts=True)
        members = zip(*np.unravel_index(firsts, np.shape(self.code)))
        return "\n".join(f"{n} x {self[k]}" for k, n in zip(members, counts))
