"""Streaming paths to a folder, and opening it again.

Each quantity is one NumPy file with a row for each path, so any process can write any rows, and
a write that is cut short harms no others. `paths.json` says what is there and whether it is whole.
"""

import contextlib
import json
import math
import os
from pathlib import Path

import numpy as np

from stochpop.core.checks import check_format
from stochpop.core.errors import InputError
from stochpop.core.files import replace_file, writing
from stochpop.core.folders import claimed
from stochpop.core.types import Json
from stochpop.ensemble.diagnostics import warn_if_unreliable
from stochpop.ensemble.health import Health
from stochpop.ensemble.parallel.cluster import Message, from_first
from stochpop.ensemble.parallel.folding import fold
from stochpop.ensemble.parallel.mapping import Key, fold_paths, result_shapes
from stochpop.ensemble.parallel.memory import check_disk
from stochpop.ensemble.parallel.tallies import Tally
from stochpop.ensemble.quantities import Variables
from stochpop.ensemble.run import Run
from stochpop.ensemble.simulation import Simulation
from stochpop.solvers.base import Readings

FORMAT = 1
INDEX = "paths.json"
FOLDER = "paths"  # within a folder of results


def save_paths(
    plan: Simulation,
    key: Key,
    folder: Path,
    progress: bool,
    *,
    check: bool = True,
    overwrite: bool = False,
) -> Run:
    grid, paths = plan.solver.grid, plan.chunks.paths
    readings, _ = result_shapes(plan.kernel, plan.solver, key, plan.chunks)
    shapes = {name: (paths, *each.shape[:-1]) for name, each in readings.items()}
    shapes["failure_time"] = (paths,)
    index = {
        "format": FORMAT,
        "arrays": list(shapes),
        "dt": grid.dt,
        "labels": {name: values.tolist() for name, (_, values) in plan.labels.items()},
    }

    def write_index(complete: bool) -> Message:
        replace_file(folder / INDEX, json.dumps(index | {"complete": complete}).encode())
        return None, {}

    def create(_: range) -> Tally:
        if overwrite or not holds_paths(folder):
            remove_paths(folder)
        if any(folder.glob("[!.]*")):
            raise InputError(f"{folder} is not an empty folder; choose another, or empty it.")
        size = sum(map(math.prod, shapes.values())) * grid.dtype.itemsize
        check_disk(size, folder, plan.request, "ask for fewer paths or times")
        write_index(False)
        for name, shape in shapes.items():
            np.lib.format.open_memmap(folder / f"{name}.npy", "w+", grid.dtype, shape).flush()
        return {}

    def write(results: tuple[Readings, Health], rows: range) -> Tally:
        readings, health = results
        tally = health.tally(grid, rows) if check else {}
        for name, by_time in (readings | {"failure_time": health.failure_time(grid)}).items():
            values = np.ascontiguousarray(np.moveaxis(np.asarray(by_time), -1, 0), grid.dtype)
            # Not through a map, whose pages would count as memory and which a full disk kills.
            with open(folder / f"{name}.npy", "r+b") as file:
                file.seek(offsets[name] + rows.start * values[0].nbytes)
                file.write(values.data)
                file.flush()
                os.fsync(file.fileno())
        return tally

    def offset(name: str) -> int:
        array = _open(folder, name)
        if (array.shape, array.dtype) != (shapes[name], grid.dtype):
            raise InputError(f"{folder / name}.npy is another run's; run it again from the start.")
        return array.offset

    def claim() -> Message:
        stack.enter_context(claimed(folder))
        return None, {}

    with writing("the paths", folder), contextlib.ExitStack() as stack:
        from_first("claim", claim)
        fold(create, 1, 1, None)
        offsets = {name: offset(name) for name in shapes}
        tally = fold_paths(plan.kernel, plan.solver, key, plan.chunks, write, progress)
        from_first("saved", lambda: write_index(True))
    if check:
        warn_if_unreliable(tally, plan.step_check)
    return load_paths(folder)


def load_paths(path: str | os.PathLike[str]) -> Run:
    """Open the folder of paths that `simulate(save_to=...)` or `save_paths = true` wrote.

    Its arrays stay on the disk, and are read as they are used.
    """
    folder = Path(path) / FOLDER if (Path(path) / FOLDER / INDEX).exists() else Path(path)
    index = _read_index(folder)
    if not index["complete"]:
        raise InputError(f"the run that was writing {folder} has not finished; run it again.")
    labels: Variables = {name: ((name,), np.array(it)) for name, it in index["labels"].items()}
    return Run._of({name: _open(folder, name) for name in index["arrays"]}, labels, index.get("dt"))


def holds_paths(folder: Path) -> bool:
    """Those of a run that has finished."""
    return (folder / INDEX).exists() and _read_index(folder)["complete"]


def remove_paths(folder: Path) -> None:
    """Only the files that the index lists, so that a user's own stay."""
    if (folder / INDEX).exists():
        index = _read_index(folder)
        for name in index["arrays"]:
            (folder / f"{Path(name).name}.npy").unlink(missing_ok=True)
        (folder / INDEX).unlink()
        if not any(folder.iterdir()):
            folder.rmdir()


def _read_index(folder: Path) -> dict[str, Json]:
    try:
        index = json.loads((folder / INDEX).read_bytes())
        version = index["format"]
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{folder} has no {INDEX}; give a folder of saved paths.") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{folder / INDEX} is damaged; remove its folder and run again.") from None
    check_format(version, FORMAT)
    return index


def _open(folder: Path, name: str) -> np.memmap:
    try:
        return np.lib.format.open_memmap(folder / f"{name}.npy", "r")
    except (FileNotFoundError, ValueError, EOFError) as error:
        raise InputError(
            f"{folder / name}.npy is missing or damaged ({error}); run it again from the start."
        ) from None
