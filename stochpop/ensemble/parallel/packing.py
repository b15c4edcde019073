"""Tallies as bytes, for checkpoints and for other processes. Nothing in them is run as code."""

import io
import json
from collections.abc import Mapping

import numpy as np

from stochpop.core.types import Json
from stochpop.ensemble.parallel.tallies import Tally, from_arrays, to_arrays


def pack(about: Json, tallies: Mapping[str, Tally]) -> bytes:
    """A NumPy archive: `index` is JSON, and names the numbered arrays of each tally."""
    named = {place: to_arrays(tally) for place, tally in tallies.items()}
    index = {"about": about, "tallies": {place: list(each) for place, each in named.items()}}
    arrays = [array for each in named.values() for array in each.values()]
    file = io.BytesIO()
    np.savez(file, *arrays, index=np.frombuffer(json.dumps(index).encode(), np.uint8))
    return file.getvalue()


def unpack(content: bytes) -> tuple[Json, dict[str, Tally]]:
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        index = json.loads(archive["index"].tobytes())
        arrays = (archive[f"arr_{number}"] for number in range(len(archive)))
        return index["about"], {
            place: from_arrays({name: next(arrays) for name in names})
            for place, names in index["tallies"].items()
        }
