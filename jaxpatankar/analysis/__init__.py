"""What a scheme does: its order, its stability, and its accuracy for the work."""

from .additive import NSARKForm, nsark_form
from .differentials import elementary_differential, nb_series
from .exchanges import SteadyStateScan, overshoot_limit, steady_state_scan
from .orders import check_order, order, stiff_order
from .report import Condition, OrderReport
from .stability import stability_function
from .studies import Convergence, WorkPrecision, convergence, work_precision

__all__ = [
    "Condition",
    "Convergence",
    "NSARKForm",
    "OrderReport",
    "SteadyStateScan",
    "WorkPrecision",
    "check_order",
    "convergence",
    "elementary_differential",
    "nb_series",
    "nsark_form",
    "order",
    "overshoot_limit",
    "stability_function",
    "steady_state_scan",
    "stiff_order",
    "work_precision",
]
