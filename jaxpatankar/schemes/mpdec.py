"""Modified Patankar deferred correction."""

import functools
import math

import equinox as eqx
import numpy as np
from numpy.polynomial import legendre

from .patankar import PatankarScheme, Stage


def _quadrature(order: int, kind: str) -> tuple[list[float], list[list[float]]]:
    """The nodes c, and the integrals from 0 to each c of the Lagrange basis."""
    if kind == "equispaced":
        x = np.linspace(-1, 1, order)
    else:
        inner = legendre.Legendre.basis(math.ceil(order / 2)).deriv().roots()
        x = np.concatenate([[-1.0], inner.real, [1.0]])
    basis = np.linalg.inv(legendre.legvander(x, len(x) - 1))
    integrals = legendre.legval(x, legendre.legint(basis, lbnd=-1)).T / 2
    return ((x + 1) / 2).tolist(), integrals.tolist()


@functools.cache
def _stages(order: int, kind: str) -> tuple[Stage, ...]:
    c, theta = _quadrature(order, kind)
    inner = range(1, len(c))
    # The first sweep sees y itself at each node's time.
    stages = [Stage({}, node=c[m]) for m in inner]
    previous = list(range(len(c)))
    for k in range(1, order + 1):
        current = [0]
        for m in inner if k < order else inner[-1:]:
            stages.append(Stage(dict(zip(previous, theta[m])), previous[m], node=c[m]))
            current.append(len(stages))
        previous = current
    return tuple(stages)


class MPDeC(PatankarScheme):
    """Deferred correction of any order from 2 to 10, from Öffner and Torlo (2020).

    Args:
        order: The order, which is also the number of sweeps.
        nodes: `"gauss-lobatto"`, or `"equispaced"`, which needs about twice the solves.
    """

    order: int = eqx.field(static=True)
    nodes: str = eqx.field(static=True, default="gauss-lobatto")

    def __check_init__(self) -> None:
        if not isinstance(self.order, int | np.integer) or not 2 <= self.order <= 10:
            raise ValueError(
                f"MPDeC needs a whole `order` from 2 to 10, but got {self.order!r}. "
                "For order 1, use `MPE()`."
            )
        if self.nodes not in ("gauss-lobatto", "equispaced"):
            raise ValueError(
                "`nodes` must be 'gauss-lobatto' or 'equispaced', but got "
                f"{self.nodes!r}."
            )

    @property
    def embedded_order(self) -> int:
        """The order of the sweep before the last."""
        return self.order - 1

    @property
    def stages(self) -> tuple[Stage, ...]:
        return _stages(int(self.order), self.nodes)
