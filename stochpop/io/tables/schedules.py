"""Life tables and deaths from a file."""

import dataclasses
import inspect
import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from stochpop.core.errors import InputError
from stochpop.inference.mortality.deaths import Deaths, as_deaths
from stochpop.io.tables.ages import classes_of
from stochpop.io.tables.reading import column_names, open_table
from stochpop.models.age import AgeModel
from stochpop.models.life_table import life_table

Columns = str | Sequence[str]


def read_life_table(
    path: str | os.PathLike[str],
    age: str = "age",
    *,
    mx: str | None = None,
    lx: str | None = None,
    nLx: str | None = None,
    maternity: str | None = None,
    **options: Any,
) -> AgeModel:
    """Read a life table as an `AgeModel`. Ages may be written like 1-4 and 85+.

    `read_life_table("table.csv", nLx="nLx", maternity="maternity")`

    Args:
        age, mx, lx, nLx, maternity: Names of columns. Give one of `mx`, `lx` and `nLx`.
        **options: Those of `read_counts`, and the other arguments of `life_table`. The file
            gives `last_width` if it writes the last class like 45-49 or 85+.
    """
    given = {"mx": mx, "lx": lx, "nLx": nLx, "maternity": maternity}
    columns = {key: column_names(key, name) for key, name in given.items() if name is not None}
    if len(columns.keys() - {"maternity"}) != 1:
        raise InputError("the deaths need one column; give its name as mx=, lx= or nLx=.")
    numeric = column_names("age", age or "") + [name for (name,) in columns.values()]
    others = [name for name in inspect.signature(life_table).parameters if name != "ages"]
    passed = {name: options[name] for name in others if name in options}
    with open_table(path, numeric, [], options, others) as table:
        order, ages, widths, is_open = classes_of(table, age)
        if passed.get("last_width") is None:
            passed["last_width"] = math.inf if is_open else None if widths is None else widths[-1]
        values = {key: table.amounts(names)[order] for key, names in columns.items()}
        return life_table(ages, **values, **passed)


def read_deaths(
    path: str | os.PathLike[str],
    age: str = "age",
    deaths: Columns = "deaths",
    exposure: Columns | None = None,
    *,
    survivors: float | None = None,
    alive: Columns | None = None,
    widths: Any = None,
    **options: Any,
) -> Deaths:
    """Read deaths by age for `fit_mortality`. Ages may be written like 1-4 and 85+.

    `read_deaths("sweden.csv", exposure="exposure", where={"sex": "men"}).between(30, 95)`

    Args:
        age, deaths, exposure, alive: Names of columns; for all but `age`, a list is added up.
            Give `exposure`, or for a cohort `alive` or `survivors`.
        survivors, widths: As in `fit_mortality`. Ages written as ranges give their own widths.
        **options: As in `read_counts`.
    """
    given = {"deaths": deaths or "", "exposure": exposure, "alive": alive}
    columns = {k: column_names(k, v, several=True) for k, v in given.items() if v is not None}
    numeric = column_names("age", age or "") + [n for names in columns.values() for n in names]
    with open_table(path, numeric, [], options) as table:
        order, ages, written, is_open = classes_of(table, age)
        values = {key: table.amounts(names) for key, names in columns.items()}
        if exposure is not None:
            unexposed = (values["exposure"] == 0) & (values["deaths"] > 0)
            table.refuse(columns["exposure"][0], unexposed, "is no time, yet some died; correct it")
        if alive is not None:
            problem = "is fewer than died; give the number at the start of each class"
            table.refuse(columns["alive"][0], values["alive"] < values["deaths"], problem)
        if written is not None and widths is not None:
            raise InputError("the ages are ranges, which give their own widths; leave widths out.")
        died, lived, entered = (values[key][order] if key in values else None for key in given)
        widths = widths if written is None else written
        found = as_deaths(ages, died, lived, survivors, entered, widths)
        widths = np.append(found.widths[:-1], np.inf if is_open else found.widths[-1])
        return dataclasses.replace(found, widths=widths)
