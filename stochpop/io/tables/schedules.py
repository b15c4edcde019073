"""Life tables and deaths from a file."""

import dataclasses
import inspect
import math

import numpy as np
from numpy.typing import ArrayLike

from stochpop.core.errors import InputError
from stochpop.inference.mortality.deaths import Deaths, as_deaths, take
from stochpop.io.tables.ages import classes_of
from stochpop.io.tables.by_age import (
    COUNTED,
    births_by_age,
    check_meanings,
    known_classes,
    rates_of,
    refuse_class,
    refuse_unexposed,
)
from stochpop.io.tables.individuals import cohort_in, tell_of_individuals
from stochpop.io.tables.reading import open_table
from stochpop.io.tables.request import Given, Name, Names, Request, Source, column_names
from stochpop.models.age import AgeModel
from stochpop.models.life_table import life_table

_KINDS_OF_TABLE = (
    "qx=, mx=, lx= or nLx=, as in qx='qx' for chances of dying; or raw counts, as in "
    "deaths='deaths', exposure='population', births='daughters'"
)


def read_life_table(
    path: Source,
    age: Name = "age",
    *,
    mx: Name | None = None,
    lx: Name | None = None,
    nLx: Name | None = None,
    maternity: Name | None = None,
    qx: Name | None = None,
    deaths: Names | None = None,
    exposure: Names | None = None,
    births: Names | None = None,
    **options: Given,
) -> AgeModel:
    """Read a life table as an `AgeModel`. Ages may be written like 1-4 and 85+.

    `read_life_table("table.csv", nLx="nLx", maternity="maternity")`

    Args:
        age, mx, qx, lx, nLx, maternity: Columns. Give one of `mx`, `qx`, `lx` and `nLx`.
        deaths, births, exposure: Columns of raw counts, which over `exposure` take the place of
            `mx` and of `maternity`.
        **options: Those of `read_counts`, and the other arguments of `life_table`. The file
            gives `last_width` if it writes the last class like 45-49 or 85+.
    """
    given = {"mx": mx, "qx": qx, "lx": lx, "nLx": nLx, "deaths": deaths, "exposure": exposure}
    given |= {"maternity": maternity, "births": births}
    columns = {
        k: column_names(k, v, several=k in COUNTED) for k, v in given.items() if v is not None
    }
    if len(columns.keys() - {"exposure", "maternity", "births"}) != 1:
        raise InputError(f"the deaths need one column; give {_KINDS_OF_TABLE}.")
    if (exposure is None) != (deaths is None and births is None):
        raise InputError(
            "deaths= and births= are counts, which go with the time lived; give it as in "
            "exposure='population', or give rates as mx= and maternity=."
        )
    if maternity is not None and births is not None:
        raise InputError("maternity= and births= both give the births; leave one out.")
    _check_exposure(columns, options)
    others = [name for name in inspect.signature(life_table).parameters if name != "ages"]
    passed = {name: options[name] for name in others if name in options}
    bearing = "maternity" if births is None else "births"
    request = Request(
        {"age": column_names("age", age), **columns},
        sparse=columns.get(bearing, ()),
        hint=f" The deaths may be given as {_KINDS_OF_TABLE}.",
    )
    with open_table(path, request, options, others) as table:
        classes = classes_of(table)
        if len(classes.ages) < len(table.rows) and (rates := columns.keys() - set(COUNTED)):
            raise InputError(
                f"{min(rates)} cannot be added up; choose a group with where=, or give the "
                "counts as deaths=, exposure= and births=."
            )
        check_meanings(table, columns)
        values = known_classes(table, classes, [name for name in columns if name != bearing])
        if bearing in columns:
            values[bearing] = births_by_age(table, classes, bearing)[
                : min(map(len, values.values()))
            ]
        if exposure is not None:
            values = rates_of(table, classes, values)
        if passed.get("last_width") is None:
            if classes.open:
                passed["last_width"] = math.inf
            elif classes.widths is not None:
                passed["last_width"] = classes.widths[-1]
        passed |= values
        return life_table(classes.ages[: min(map(len, values.values()))], **passed)


def read_deaths(
    path: Source,
    age: Name = "age",
    deaths: Names = "deaths",
    exposure: Names | None = None,
    *,
    survivors: float | None = None,
    alive: Names | None = None,
    widths: ArrayLike | None = None,
    died: Name | bool | None = None,
    **options: Given,
) -> Deaths:
    """Read deaths by age for `fit_mortality`. Ages may be written like 1-4 and 85+.

    `read_deaths("sweden.csv", exposure="exposure", where={"sex": "men"}).between(30, 95)`

    Args:
        age, deaths, exposure, alive: Columns; for all but `age`, a list is added up.
            Give `exposure`, or for a cohort `alive` or `survivors`.
        survivors, widths: As in `fit_mortality`. Ages written as ranges give their own widths.
        died: For a row for each individual, the column with 1 if it died at its `age` and 0 if
            it was last seen alive then; or True if all died.
        **options: As in `read_counts`.
    """
    index = {"age": column_names("age", age)}
    sizes = sum(each is not None for each in (exposure, survivors, alive))
    if died is not None:
        if sizes or deaths not in ("deaths", died):
            raise InputError(
                "died= reads a row for each individual; leave out deaths=, exposure=, "
                "survivors= and alive=."
            )
        fates = {} if died is True else {"died": column_names("died", died)}
        with open_table(path, Request(index, fates), options) as table:
            return cohort_in(table, widths)
    fate = "died" if deaths == "deaths" else deaths
    by_individual = f"give died={fate!r} if each row is one individual, with 0 for an escape"
    by_individual += " (died=True if there were none)"
    given = {"exposure": exposure, "alive": alive}
    columns = {"deaths": column_names("deaths", deaths, several=True)}
    columns |= {k: column_names(k, v, several=True) for k, v in given.items() if v is not None}
    if sizes != 1:
        raise InputError(
            "give exactly one of exposure (the time lived at each age; if it is in another file, "
            "add files={'exposure': path}), survivors (how many of a cohort outlived the last "
            f"age; 0 if none) and alive (how many reached each age); or {by_individual}."
        )
    _check_exposure(columns, options)
    hint = " If the exposure is in another file, add files={'exposure': path}."
    hint = hint if exposure is not None else f" Or {by_individual}."
    with open_table(path, Request(index | columns, hint=hint), options) as table:
        classes = classes_of(table, by_individual * (survivors is not None))
        if survivors is not None:
            tell_of_individuals(table, classes, widths is None, by_individual)
            values = {"deaths": classes.groups.total(table.amounts("deaths"))}
        else:
            values = known_classes(table, classes, list(columns))
        rows = len(values["deaths"])
        if exposure is not None:
            refuse_unexposed(table, classes, values)
        if alive is not None:
            problem = "is fewer than died; give the number at the start of each class"
            refuse_class(table, classes, "alive", values["alive"] < values["deaths"], problem)
        if classes.widths is not None and widths is not None:
            raise InputError("the ages are ranges, which give their own widths; leave widths out.")
        if classes.widths is not None:
            widths = classes.widths
        elif widths is None and exposure is not None:
            widths = classes.implied
        whole = {k: np.pad(v, (0, len(classes.ages) - rows)) for k, v in values.items()}
        found = as_deaths(
            classes.ages,
            whole["deaths"],
            whole.get("exposure"),
            survivors,
            whole.get("alive"),
            widths,
        )
        last = np.inf if classes.open else found.widths[-1]
        found = dataclasses.replace(found, widths=np.append(found.widths[:-1], last))
        return take(found, found.ages <= classes.ages[rows - 1])


def _check_exposure(columns: dict[str, list[Name]], options: dict[str, Given]) -> None:
    same = "exposure" in columns and columns["exposure"] == columns.get("deaths")
    if same and not options.get("files"):
        raise InputError(
            f"deaths and exposure are both column {columns['deaths'][0]!r}; if the exposure is in "
            "another file, add files={'exposure': path}."
        )
