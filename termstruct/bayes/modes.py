"""Grouping the draws of the decays by the mode of the posterior that they belong to."""

import numpy as np
import scipy

from termstruct.array_types import Floats, Ints

_CELLS = 48
_SADDLE = 0.6  # two peaks are separate if the density between them falls below this share of each
_LEAST_SHARE = 0.03


def assign(points: Floats) -> Ints:
    """The number of each point's mode, counting from 0 for the mode with the most points.

    This is a watershed on a smoothed histogram. A threshold is lowered from the highest peak, and
    each new connected region above it starts a mode. Modes merge if the saddle between them is
    high, and a mode with very few points joins its neighbours.
    """
    low, high = np.quantile(points, [0.001, 0.999], axis=0)
    cells = np.clip((points - low) / (high - low + 1e-9) * _CELLS, 0, _CELLS - 1).astype(int)
    counts = np.zeros((_CELLS,) * points.shape[1])
    np.add.at(counts, tuple(cells.T), 1)
    bandwidth = 2.0 * (4000 / len(points)) ** (1 / 6)  # in cells
    density = scipy.ndimage.gaussian_filter(counts, bandwidth, mode="constant")

    owner = np.zeros(counts.shape, int)
    peaks = [0.0]  # the height of each mode, numbered from 1 in falling order
    for height in density.max() * 0.85 ** np.arange(1, 40):
        islands, found = scipy.ndimage.label(density >= height)
        for island in (islands == i for i in range(1, found + 1)):
            inside = np.unique(owner[island & (owner > 0)])
            if not len(inside):
                peaks.append(density[island].max())
                inside = np.array([len(peaks) - 1])
                owner[island] = inside[0]
            for lesser in inside[1:]:
                if height > _SADDLE * peaks[lesser]:
                    owner[owner == lesser] = inside[0]
        owner = _nearest(owner) * (density >= height)
    shares = np.bincount(_nearest(owner)[tuple(cells.T)], minlength=len(peaks)) / len(points)
    owner[(shares < min(_LEAST_SHARE, shares.max()))[owner]] = 0
    labels = _nearest(owner)[tuple(cells.T)]
    return np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels]


def _nearest(owner: Ints) -> Ints:
    """Assign each cell that has no mode (0) to the mode of the nearest cell that has one."""
    places = scipy.ndimage.distance_transform_edt(
        owner == 0, return_distances=False, return_indices=True
    )
    return np.asarray(owner[tuple(places)])
