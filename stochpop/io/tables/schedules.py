"""Life tables and deaths from a file."""

import dataclasses
import inspect
import math
import re
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochpop.core.errors import InputError
from stochpop.inference.columns import Vector
from stochpop.inference.mortality.deaths import Deaths, as_deaths, take
from stochpop.inference.mortality.lifespans import cohort_of
from stochpop.io.tables.ages import Classes, bounds_of, classes_of
from stochpop.io.tables.cells import key, text_of
from stochpop.io.tables.reading import open_table
from stochpop.io.tables.request import Name, Names, Request, Source, column_names
from stochpop.io.tables.table import Table
from stochpop.models.age import AgeModel
from stochpop.models.life_table import life_table

_OLDEST = 0.9  # the share of the last age above which a class may have had nobody in it
_COUNTED = ("deaths", "exposure", "births")
_KINDS_OF_TABLE = (
    "qx=, mx=, lx= or nLx=, as in qx='qx' for chances of dying; or raw counts, as in "
    "deaths='deaths', exposure='population', births='daughters'"
)
_FATES = {
    **dict.fromkeys(("1", "true", "t", "yes", "y", "dead", "died", "death"), True),
    **dict.fromkeys(("0", "false", "f", "no", "n", "alive", "censored", "escaped", "lost"), False),
}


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
    **options: Any,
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
        k: column_names(k, v, several=k in _COUNTED) for k, v in given.items() if v is not None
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
        if len(classes.ages) < len(table.rows) and (rates := columns.keys() - set(_COUNTED)):
            raise InputError(
                f"{min(rates)} cannot be added up; choose a group with where=, or give the "
                "counts as deaths=, exposure= and births=."
            )
        _check_meanings(table, columns)
        values = _known_classes(table, classes, [name for name in columns if name != bearing])
        if bearing in columns:
            values[bearing] = _births(table, classes, bearing)[: min(map(len, values.values()))]
        if exposure is not None:
            values = _rates(table, classes, values)
        if passed.get("last_width") is None:
            if classes.open:
                passed["last_width"] = math.inf
            elif classes.widths is not None:
                passed["last_width"] = classes.widths[-1]
        return life_table(classes.ages[: min(map(len, values.values()))], **(passed | values))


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
    **options: Any,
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
            return _individuals(table, widths)
    fate = "died" if deaths == "deaths" else deaths
    by_individual = f"give died={fate!r} if each row is one individual, with 0 for an escape"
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
            _tell_of_individuals(table, classes, widths is None, by_individual)
            values = {"deaths": classes.groups.total(table.amounts("deaths"))}
        else:
            values = _known_classes(table, classes, list(columns))
        rows = len(values["deaths"])
        if exposure is not None:
            _refuse_unexposed(table, classes, values)
        if alive is not None:
            problem = "is fewer than died; give the number at the start of each class"
            _refuse(table, classes, "alive", values["alive"] < values["deaths"], problem)
        if classes.widths is not None and widths is not None:
            raise InputError("the ages are ranges, which give their own widths; leave widths out.")
        if classes.widths is not None:
            widths = classes.widths
        elif classes.implied and widths is None and exposure is not None and len(classes.ages) > 1:
            widths = "next"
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


def _check_exposure(columns: dict[str, list[Name]], options: dict[str, Any]) -> None:
    same = "exposure" in columns and columns["exposure"] == columns.get("deaths")
    if same and not options.get("files"):
        raise InputError(
            f"deaths and exposure are both column {columns['deaths'][0]!r}; if the exposure is in "
            "another file, add files={'exposure': path}."
        )


def _check_meanings(table: Table, columns: dict[str, list[Name]]) -> None:
    """Chances and counts are easily given for rates, and pass for them."""
    for argument in columns.keys() & {"mx", "lx", "nLx"}:
        name = columns[argument][0]
        if re.fullmatch(r"n?q(x|\(x\))", key(name)):
            raise InputError(f"{name!r} are chances of dying, not {argument}; give qx={name!r}.")
        if key(name) == "deaths" and not (table.amounts(argument, gaps=True) % 1 > 0).any():
            raise InputError(
                f"{name!r} are counts, not {argument}; give deaths={name!r} with the time lived, "
                "as in exposure='population'."
            )


def _refuse(table: Table, classes: Classes, argument: str, wrong: np.ndarray, problem: str) -> None:
    if wrong.any():
        holder, name = table.column_of(argument)
        raise holder.refusal(name, classes.groups.firsts[wrong.argmax()], problem)


def _refuse_unexposed(table: Table, classes: Classes, values: dict[str, Vector]) -> None:
    for argument, verb in (("deaths", "died"), ("births", "were born")):
        unexposed = (values["exposure"] == 0) & (values.get(argument, 0) > 0)
        _refuse(table, classes, "exposure", unexposed, f"is no time, yet some {verb}; correct it")


def _known_classes(table: Table, classes: Classes, arguments: list[str]) -> dict[str, Vector]:
    """The columns by age. Offices give no values for the oldest classes if nobody reached them."""
    values = {name: classes.groups.total(table.amounts(name, gaps=True)) for name in arguments}
    gaps = np.isnan(np.sum(list(values.values()), 0))
    if not gaps.any():
        return values
    rows = int(gaps.argmax())
    at_end = gaps[rows:].all() or classes.ages[rows] > _OLDEST * classes.ages[-1]
    if not (rows and at_end and (classes.open or classes.implied)):
        for name in arguments:
            table.amounts(name)  # refuses the first gap by its row
    # The last rate goes on, and one of 0 would leave the oldest to live for ever.
    while "mx" in values and rows > 1 and values["mx"][rows - 1] == 0:
        rows -= 1
    table.notes.append(
        f"the ages from {classes.ages[rows]:g} on lack values and are left out; "
        "fill them in if they matter."
    )
    return {name: each[:rows] for name, each in values.items()}


def _births(table: Table, classes: Classes, argument: str) -> Vector:
    """Nothing is written before the first breeding age and after the last."""
    holder, name = table.column_of(argument)
    each = table.amounts(argument, gaps=True)
    breeding = classes.groups.members[each > 0]
    first, last = (breeding.min(), breeding.max()) if breeding.size else (np.inf, np.inf)
    members, gaps = classes.groups.members, np.isnan(each)
    # After the last, NA may as well mean that the study ended.
    blank = np.array([cell in ("", "-", "--", "–", "—") for cell in holder.cells[name]])
    none = (members < first) | ((members > last) & blank)
    for column in holder.request.numeric[argument]:
        none &= ~(holder.numbers(column) > 0)
    holder.refuse(name, gaps & ~none, "gives no value; fill it in, with 0 if none were born")
    return classes.groups.total(np.where(gaps, 0, each))


def _rates(table: Table, classes: Classes, values: dict[str, Vector]) -> dict[str, Vector]:
    """Counts over the time lived. An open class takes in its neighbours until it has a death."""
    _refuse_unexposed(table, classes, values)
    lived, rows = values["exposure"], len(values["exposure"])
    if classes.open and "deaths" in values:
        oldest = classes.ages[:rows] > _OLDEST * classes.ages[-1]
        rows = int(np.argmax(np.append((lived == 0) & oldest, True)))
        rows = len(np.trim_zeros(values["deaths"][:rows], "b")) or rows
    counts = {
        name: np.append(each[: rows - 1], each[rows - 1 :].sum()) if name in _COUNTED else each
        for name, each in values.items()
    }
    lived, problem = counts.pop("exposure"), "is no time, so gives no rate; join it to a neighbour"
    _refuse(table, classes, "exposure", lived == 0, problem)
    rates = {"deaths": "mx", "births": "maternity"}
    return {rates.get(k, k): v[:rows] / (lived if k in rates else 1) for k, v in counts.items()}


def _tell_of_individuals(table: Table, classes: Classes, stop: bool, remedy: str) -> None:
    """Read as classes, the rows of those that escaped would drop out of the cohort."""
    deaths, steps = table.amounts("deaths"), np.diff(classes.ages)
    even = len(classes.ages) == len(deaths) and np.allclose(steps, steps[:1])
    if set(deaths) == {0, 1} and not even and classes.widths is None:
        problem = f"the deaths are all 0 or 1 and the ages uneven; {remedy}"
        if stop:
            raise InputError(f"{problem}, or else widths='next' or widths=1.")
        table.notes.append(f"{problem}.")


def _individuals(table: Table, width: ArrayLike | None) -> Deaths:
    ages, ends, _ = bounds_of(table).T
    table.refuse(table.request.index, ~np.isnan(ends), "is a class; give each individual its age")
    died = np.ones(len(ages), bool)
    for name in table.request.labels.get("died", []):
        if re.match("cens|escap|alive|surviv|lost", key(name)):
            table.notes.append(f"a 1 in {name!r} is read as a death; invert it if it is none.")
        cells = table.cells[name]
        texts = [text_of(c if (n := table.number(c)) is None else n).lower() for c in cells]
        problem = "is no fate; write 1 for a death and 0 for one last seen alive"
        table.refuse(name, [text not in _FATES for text in texts], problem)
        died = np.array([_FATES[text] for text in texts])
    return cohort_of(ages, died, width)
