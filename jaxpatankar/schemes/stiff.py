"""Schemes that keep order 2 in the stiff limit. `scripts/find_stiff.py` finds them."""

from collections.abc import Sequence

from .denominators import Denominator, Term
from .mprk import MPRK

# (s, k) is the term s Y_k, and (s, k, j, i) is that times the bounded ratio of Y_j/Y_i.
_Term = tuple[float, int] | tuple[float, int, int, int]

_WEIGHTS_3 = (
    (0.4921573562582307,),
    (0.31566435213047267, 0.6843356478695275),
    (0, 0.49215735625823054, 0),
    (0.16135492125161258, 0.2176524509852234, 0.17181435288956504,
     0.44917827487359896),
)  # fmt: skip
_TERMS_3 = (
    ((0.6313287042609457, 1), (0.3686712957390544, 1, 1, 0)),
    ((0.030886117337390145, 0), (0.47695652640437897, 2, 0, 1),
     (0.49215735625823087, 2, 2, 1)),
    ((0.6737674123103985, 3, 2, 1), (0.3262325876896015, 3, 2, 3)),
)  # fmt: skip

_WEIGHTS_4 = (
    (0.33649398584231643,),
    (0, 0.49651919872758715),
    (0, 0.4916868284588928, 0.3073582644425451),
    (0.24226587502712388, 0, 0.1787593551562639, 0),
    (0.09626812029440353, 0.11627850610372154, 0, 0.3444457922494978,
     0.4421965620483853),
    (0, 0.5515836394624138, 0, 0, 0.15573542639268964, 0),
    (0.14374453218151387, 0, 0, 0.1943769746153788, 0.5364901954997976,
     0.10319182991118472, 0.02219646779212494),
)  # fmt: skip
_TERMS_4 = (
    ((0.9997250014614185, 1, 1, 0), (0.0002749985385814713, 1, 0, 1)),
    ((0.007656555805154504, 0), (0.22593248117560663, 1, 1, 0),
     (0.4534652627678324, 1, 2, 0), (0.09064398099434354, 2, 1, 0),
     (0.179896997729291, 2, 2, 0), (0.042404721527771756, 2, 2, 1)),
    ((0.003356974110588897, 1), (0.0021322098050671674, 2, 1, 2),
     (0.5833167977109355, 3, 0, 1), (0.3593131430853163, 3, 0, 2),
     (0.009715287926322987, 3, 1, 2), (0.04216558736176914, 3, 1, 3)),
    ((0.44096871805833987, 3, 3, 2), (0.14426504949194197, 3, 2, 4),
     (0.24404765748317953, 4, 1, 0), (0.13746050169052054, 4, 2, 0),
     (0.0026594540399174846, 4, 4, 0), (0.03059861923610067, 4, 3, 4)),
    ((0.021777866529051233, 5, 2, 1), (0.9782221334709487, 5, 5, 3)),
    ((0.10221228277224041, 5, 0, 2), (0.15315865522557437, 5, 1, 2),
     (0.12590075806230214, 5, 3, 2), (0.13651680512263864, 5, 6, 2),
     (0.23480368399711185, 5, 5, 3), (0.20484624277776392, 5, 6, 3),
     (0.04191398867399032, 6, 1, 2), (0.0006475833683783392, 6, 5, 3)),
)  # fmt: skip


def _term(entry: _Term) -> Term:
    if len(entry) == 2:
        return entry[0], {entry[1]: 1}
    share, stage, top, bottom = entry
    return share, {stage: 1}, {top: 1, bottom: -1}


class _StiffMPRK(MPRK):
    """The update's denominator is no stage, but is a result of one order less."""

    def __init__(
        self,
        weights: Sequence[Sequence[float]],
        terms: Sequence[Sequence[_Term]],
        order: int,
    ) -> None:
        *A, b = weights
        denominators = (list(map(_term, row)) for row in terms)
        super().__init__([(), *A], b, [0, *denominators], order=order)

    @property
    def estimate(self) -> Denominator:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.denominators[-1]

    @property
    def embedded_order(self) -> int | None:
        return self.order and self.order - 1


class StiffMPRK3(_StiffMPRK):
    """Order 3 in four solves, and order 2 where fast flows are linear in their source.

    `MPRK43I` falls to order 1 there. This scheme damps less, with R(−∞) = −0.84, and
    has order 2 when species start at zero.
    """

    def __init__(self) -> None:
        super().__init__(_WEIGHTS_3, _TERMS_3, 3)


class StiffMPRK4(_StiffMPRK):
    """Order 4 in seven solves, and order 2 where fast flows are linear in their source.

    `MPRK4` falls to order 1 there. This scheme has order 2 when species start at zero.
    """

    def __init__(self) -> None:
        super().__init__(_WEIGHTS_4, _TERMS_4, 4)
