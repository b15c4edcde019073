"""Opening a saved fit. No code is run from the file."""

import json
import os
from pathlib import Path

from stochpop.core.errors import InputError
from stochpop.inference.fitting.document import FORMAT, KIND, fit_from_json, fit_to_json
from stochpop.inference.fitting.result import Fit
from stochpop.inference.objective import Starts
from stochpop.models.base import Model

__all__ = ["fit_to_json", "load_fit"]


def load_fit(
    path: str | os.PathLike[str], *, model: Model | None = None, start: Starts | None = None
) -> Fit:
    """Load what `Fit.save` wrote, or the folder that `stochpop fit` wrote.

    A function of your own cannot be saved. If the `model` or the `start` had one, give it again;
    its named parameters are set from the file.
    """
    file = Path(path) / "fit.json" if Path(path).is_dir() else Path(path)
    try:
        saved = json.loads(file.read_bytes())
    except OSError as error:
        raise InputError(f"{file} cannot be read ({error.strerror}); check the path.") from None
    except (ValueError, RecursionError):
        saved = None
    if not isinstance(saved, dict) or saved.get("kind") != KIND:
        raise InputError(f"{file} is damaged or not a saved fit; give a file from fit.save.")
    if saved.get("format_version") != FORMAT:
        raise InputError(
            f"{file} has format {saved.get('format_version')}, but this stochpop reads {FORMAT}; "
            "upgrade it."
        )
    try:
        return Fit(**vars(fit_from_json(saved, model, start)))
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise InputError(f"{file} is damaged ({error!r}); fit and save again.") from None
