"""Integrals and linear equations on age cells, with Gauss's nodes in each."""

from typing import TypeAlias, TypeVar

import numpy as np
from jaxtyping import Array, Float, Inexact
from numpy.polynomial import legendre

_ROOTS, _GAUSS = legendre.leggauss(12)
NODES, WEIGHTS = (_ROOTS + 1) / 2, _GAUSS / 2
SERIES = np.linalg.inv(legendre.legvander(_ROOTS, len(NODES) - 1)).T
# Values at the nodes, times these, give the integral up to each node and the values at the edges.
_PARTIAL = legendre.legval(_ROOTS, legendre.legint(SERIES.T, lbnd=-1)) / 2
AT_EDGES = SERIES @ legendre.legvander([-1, 1], len(NODES) - 1).T
_STIFF = 12  # the loss across a cell beyond which its nodes cannot follow the decay

Numbers: TypeAlias = float | np.ndarray
Either = TypeVar("Either", np.ndarray, Array)
Edges = Float[np.ndarray, " cells+1"]
AtNodes = Inexact[np.ndarray, "*batch cells nodes"]


def nodes_of(edges: Either) -> Either:
    return edges[:-1, None] + (edges[1:] - edges[:-1])[:, None] * NODES


def integral(edges: Edges, values: AtNodes) -> np.ndarray:
    return values @ WEIGHTS @ np.diff(edges)


def running(edges: Either, values: Either) -> tuple[Either, Either]:
    """The integral from 0 to each node and to each edge, in NumPy or in JAX."""
    xp, widths = values.__array_namespace__(), edges[1:] - edges[:-1]
    before = xp.concatenate([xp.zeros(1), xp.cumsum(values @ WEIGHTS * widths)])
    return before[:-1, None] + values @ _PARTIAL * widths[:, None], before


def march(
    edges: Edges, loss: AtNodes, source: AtNodes | None, first: Numbers, shift: Numbers = 0.0
) -> tuple[AtNodes, Inexact[np.ndarray, "*batch cells+1"]]:
    """Solve u' = source − (loss + shift) u from u(0) = first, at the nodes and at the edges."""
    widths, shift = np.diff(edges), np.asarray(shift)[..., None]
    across = loss @ WEIGHTS * widths
    stiff, across = across > _STIFF, across + shift * widths
    within = (loss @ _PARTIAL + shift[..., None] * NODES) * widths[:, None]
    decay, kept = np.exp(-within), np.exp(-across)
    inside, added = 0.0, np.zeros(len(widths))
    if source is not None:
        grown = source * (widths[:, None] / np.where(stiff[..., None], 1, decay))
        inside, added = decay * (grown @ _PARTIAL), kept * (grown @ WEIGHTS)
        if stiff.any():  # arrivals die almost where they arrive, so the rates there are enough
            with np.errstate(invalid="ignore", divide="ignore"):
                inside = np.where(stiff[..., None], grown * NODES * (1 - decay) / within, inside)
                added = np.where(stiff, grown[..., -1] / across, added)
    batch = np.broadcast_shapes(np.shape(first), kept.shape[:-1], added.shape[:-1])
    at_edges = np.empty((*batch, len(edges)), kept.dtype)
    at_edges[..., 0] = first
    for cell in range(len(widths)):
        at_edges[..., cell + 1] = at_edges[..., cell] * kept[..., cell] + added[..., cell]
    return at_edges[..., :-1, None] * decay + inside, at_edges


def cohort(edges: Edges, mortality: AtNodes) -> tuple[AtNodes, np.ndarray]:
    """Survivorship whose integrals stay right on cells that are too wide for the mortality."""
    inside, at_edges = march(edges, mortality, None, 1.0)
    across = mortality @ WEIGHTS * np.diff(edges)
    stiff = across > 2 * _STIFF
    inside[stiff] = 0
    inside[stiff, 0] = at_edges[..., :-1][stiff] / across[stiff] / WEIGHTS[0]
    return inside, at_edges


def divided(edges: Edges, pieces: np.ndarray) -> Edges:
    """Each cell cut into so many even pieces."""
    cell = np.repeat(np.arange(len(pieces)), pieces)
    piece = np.arange(len(cell)) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    return np.append(edges[cell] + np.diff(edges)[cell] * piece / pieces[cell], edges[-1])
