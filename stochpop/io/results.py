"""Writing results whole or not at all, and loading them back."""

import io
import json
import os
import platform
import tempfile
from importlib import metadata
from pathlib import Path

import xarray as xr
from matplotlib.figure import Figure

import stochpop
from stochpop.core.errors import InputError
from stochpop.io.experiment import check_format
from stochpop.io.outcome import Outcome

FORMAT = 1
_DATASET, _SUMMARY = "results.nc", "summary.csv"
_FIGURES = (
    *("fan_chart", "age_time", "age_profile"),
    *("risk_curve", "long_run_distribution"),
    *("filtered", "simulated", "convergence", "profiles"),
)
_FILES = (_DATASET, _SUMMARY, "fit.json", *(f"{name}.png" for name in _FIGURES))


def check_folder(folder: Path, overwrite: bool) -> None:
    """Refuse now what would be refused after a long run."""
    nearest = next(
        each for each in (folder.absolute(), *folder.absolute().parents) if each.exists()
    )
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"--out {folder} is not a folder that can be written to; choose another.")
    present = [name for name in _FILES if os.path.lexists(folder / name)]
    if present and not overwrite:
        raise InputError(
            f"--out {folder} already holds {', '.join(present)}; "
            "choose another folder or add --overwrite."
        )


def write_results(outcome: Outcome, folder: Path, overwrite: bool) -> list[Path]:
    """Everything is written aside first, so a failure leaves what was there as it was."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        aside = tempfile.TemporaryDirectory(prefix=".partial-", dir=folder)
        with aside as name:
            written = _write(outcome, Path(name))
            check_folder(folder, overwrite)
            # The dataset goes first and comes last, so that its presence vouches for the rest.
            for old in _FILES:
                (folder / old).unlink(missing_ok=True)
            return [file.replace(folder / file.name) for file in reversed(written)][::-1]
    except OSError as error:
        raise OSError(
            f"the results could not be written to {folder} ({error.strerror or error}); "
            "free some space or choose another folder."
        ) from error


def _write(outcome: Outcome, folder: Path) -> list[Path]:
    experiment = outcome.experiment
    versions = {name: metadata.version(name) for name in ("jax", "jaxlib", "equinox", "numpy")}
    versions |= {"stochpop": stochpop.__version__, "python": platform.python_version()}
    dataset = outcome.dataset.assign_attrs(
        format_version=FORMAT,
        task=outcome.task,
        title=experiment.title,
        time_unit=experiment.time_unit,
        experiment=experiment.text,
        seed=int(experiment.settings["seed"]),
        versions=json.dumps(versions),
    )
    # Python, unlike HDF5, reports a full disk cleanly, so the bytes are made in memory.
    with dataset.to_netcdf(engine="h5netcdf") as view:
        netcdf = bytes(view)
    contents = {
        _DATASET: netcdf,
        _SUMMARY: outcome.summary.to_csv(index=False, float_format="%.10g").encode(),
        **outcome.files,
    }
    for name, draw in outcome.figures.items():
        figure, image = Figure(figsize=(7, 4.2), layout="constrained"), io.BytesIO()
        draw(figure)
        figure.suptitle(experiment.title, parse_math=False)
        figure.savefig(image, format="png", dpi=150)
        contents[f"{name}.png"] = image.getvalue()
    for name, content in contents.items():
        with open(folder / name, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
    return [folder / name for name in contents]


def load_results(path: str | os.PathLike[str]) -> xr.Dataset:
    """Load the folder, or the NetCDF file, that `stochpop run` wrote.

    Its `attrs` hold the text of the `experiment`, the `seed`, the `versions` of the software
    as JSON, and the `format_version`.
    """
    file = Path(path) / _DATASET if Path(path).is_dir() else Path(path)
    if not file.exists():
        raise InputError(f"{file} does not exist; give the folder that was passed to --out.")
    try:
        dataset = xr.load_dataset(file, engine="h5netcdf", decode_times=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{file} is damaged or not NetCDF ({error}); run it again.") from None
    if "format_version" not in dataset.attrs:
        raise InputError(f"{file} was not written by stochpop; open it with xarray.")
    check_format(dataset.attrs["format_version"], FORMAT)
    return dataset
