"""Choosing the task that an experiment file asks of `stochpop run`."""

from stochpop.core.errors import InputError
from stochpop.io.ensemble_task import simulate_ensemble
from stochpop.io.experiment import Experiment
from stochpop.io.outcome import Outcome
from stochpop.io.risk_tasks import assess_extinction, assess_persistence

_TASKS = {
    "output": simulate_ensemble,
    "extinction": assess_extinction,
    "persistence": assess_persistence,
}


def carry_out(experiment: Experiment, progress: bool) -> Outcome:
    asked = [name for name in _TASKS if name in experiment.tables] or ["output"]
    if len(asked) > 1:
        raise InputError(f"[{asked[0]}] and [{asked[1]}] are two tasks; give each its own file.")
    return _TASKS[asked[0]](experiment, progress)
