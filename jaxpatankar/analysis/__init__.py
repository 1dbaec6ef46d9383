"""What a scheme does: its order, its stability, and its accuracy for the work."""

from .additive import NSARKForm, nsark_form
from .differentials import elementary_differential, nb_series
from .orders import check_order, order
from .report import Condition, OrderReport
from .stability import stability_function
from .studies import Convergence, WorkPrecision, convergence, work_precision

__all__ = [
    "Condition",
    "Convergence",
    "NSARKForm",
    "OrderReport",
    "WorkPrecision",
    "check_order",
    "convergence",
    "elementary_differential",
    "nb_series",
    "nsark_form",
    "order",
    "stability_function",
    "work_precision",
]
