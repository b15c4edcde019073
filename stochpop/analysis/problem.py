"""The checks with which every analysis by simulation begins."""

from typing import Any

from stochpop.core.errors import check_choice
from stochpop.core.tracing import refuse_tracing
from stochpop.models.base import check_model


def check_problem(model: Any, of: str, others: Any, caller: str) -> None:
    check_model(model)
    check_choice("of", of, [name for name in model.quantities if name not in ("time", "memory")])
    remedy = "call it with plain numbers. The slopes of a risk come from its .sensitivities()"
    refuse_tracing((model, others), caller, remedy)
