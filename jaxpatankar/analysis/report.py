"""The outcome of an order check."""

import math
from dataclasses import dataclass

from ..trees import Tree
from ..trees.order_conditions import big_o, columns


def in_words(order: int, stiff_order: int | None) -> str:
    """An order, with any in the stiff limit."""
    return f"order {order}" + (
        f" with stiff order {stiff_order}" if stiff_order else ""
    )


@dataclass(frozen=True)
class Condition:
    """An equation that must hold up to O(h^required), and how well it does.

    Attributes:
        kind: `"local error"`, `"tree"`, or one of the paper's simpler forms:
            `"reduced"` (on the weights), `"explicit"` (on the denominators) and
            `"simple"` (the sufficient condition). Stages count from 1, as there. In the
            stiff limit it is `"stiff radical"` or `"stiff exchange"`.
        name: The equation.
        required: The power of h that the residual must reach.
        observed: The first power of h in the residual, or `math.inf` if there is none
            as far as the series was taken.
        tree: The shape of the tree, for a tree condition. It covers every colouring.
    """

    kind: str
    name: str
    required: int
    observed: float
    tree: Tree | None = None

    @property
    def ok(self) -> bool:
        """Whether the condition holds."""
        return self.observed >= self.required


@dataclass(frozen=True, repr=False)
class OrderReport:
    """The result of `check_order`. It prints as a table.

    Attributes:
        scheme: The name of the scheme.
        order: The order that was asked for.
        conditions: The conditions that this order needs.
        sufficient: Conditions that are not needed. All of one kind, together with a
            tableau of this order, are enough.
        weights: The k in weight = 1 + O(h^k), for each stage after the first and then
            for the update.
        degree: The highest power of h that was examined.
        amounts: If the local error is too large on some of the random systems only, the
            least and the largest of their amounts.
        stiff_order: The order that was asked for in the stiff limit, if any.
    """

    scheme: str
    order: int
    conditions: tuple[Condition, ...]
    sufficient: tuple[Condition, ...]
    weights: tuple[float, ...]
    degree: int
    amounts: tuple[float, float] | None = None
    stiff_order: int | None = None

    @property
    def failed(self) -> tuple[Condition, ...]:
        """The needed conditions that do not hold."""
        return tuple(c for c in self.conditions if not c.ok)

    @property
    def ok(self) -> bool:
        """Whether the scheme has at least this order."""
        return not self.failed

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        def shown(exponent: float) -> str:
            if exponent == math.inf:
                return f"o(h^{self.degree})"
            return big_o(int(exponent)) if exponent else "O(1)"

        def rows(conditions: tuple[Condition, ...], no: str) -> list[tuple[str, ...]]:
            return [
                (c.kind, c.name, shown(c.required), shown(c.observed), (no, "ok")[c.ok])
                for c in conditions
            ]

        table = [("kind", "condition", "required", "observed", "")]
        table += rows(self.conditions, "FAILS")
        if self.sufficient:
            table += [("",) * 5, ("", "Sufficient, but not needed:", "", "", "")]
            table += rows(self.sufficient, "no")
        goal = in_words(self.order, self.stiff_order)
        verdict = f"{self.scheme} meets the conditions for {goal}."
        if not self.ok:
            verdict = (
                f"{self.scheme} does not have {goal}: it fails "
                f"{len(self.failed)} of {len(self.conditions)} conditions."
            )
        if self.amounts:
            verdict += " The error shows only at amounts from {:.0e} to {:.0e}.".format(
                *self.amounts
            )
        parts = [verdict, columns(table)]
        if self.weights:
            *stages, update = (f"1 + {shown(k)}" for k in self.weights)
            named = [(f"stage {i}", w) for i, w in enumerate(stages, start=2)]
            parts.append(columns([("weight", "observed"), *named, ("update", update)]))
        return "\n\n".join(parts)
