"""How the knots of one axis are spaced: a smooth map from [0, 1], which every level of a ladder shares."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bsde_pipeline.arrays import Array

_MARKS = 96
_GRADING = 10.0
"""The most that the width may change per unit of x. Neighbouring cells then differ by about this over their number."""
_SMOOTHING = np.array([1.0, 4, 6, 4, 1]) / 16
_SMOOTHINGS = 3
_DIGITS = 9
"""Knots are rounded to so many digits of their cells, so that they do not hang on a CPU's last bits."""


class Pin(NamedTuple):
    """A place that has a knot on every level, or with the `offset` ½ lies midway between two."""

    place: float
    offset: float


class Spacing(NamedTuple):
    """A cell's width, in any unit, is linear in x between some places. So the map is piecewise exponential."""

    places: Array
    widths: Array

    @classmethod
    def even(cls, low: float, high: float) -> "Spacing":
        return cls(np.array([low, high]), np.full(2, high - low))

    @classmethod
    def of(cls, x: Array, density: Array) -> "Spacing":
        """With knots at about this density or more, which is given at increasing points from end to end."""
        widths = np.trapezoid(density, x) / density
        graded, slack = widths.tolist(), (_GRADING * np.diff(x)).tolist()
        for index, change in enumerate(slack):
            graded[index + 1] = min(graded[index + 1], graded[index] + change)
        for index in reversed(range(len(slack))):
            graded[index] = min(graded[index], graded[index + 1] + slack[index])
        rough = cls(x, np.array(graded))
        places = rough.at(np.linspace(0, 1, _MARKS + 1))
        logarithms = np.log(rough.width_at(places))
        for _ in range(_SMOOTHINGS):
            ends = 2 * logarithms[[0, 0, -1, -1]] - logarithms[[2, 1, -2, -3]]
            logarithms = np.convolve(np.concatenate([ends[:2], logarithms, ends[2:]]), _SMOOTHING, "valid")
        return cls(places, np.exp(logarithms))

    def width_at(self, x: Array) -> Array:
        return np.interp(x, self.places, self.widths)

    @property
    def counts(self) -> Array:
        """∫dx/width from the lower end to each place."""
        change = np.diff(self.widths) / self.widths[:-1] + 1e-200
        return np.append(0, np.cumsum(np.diff(self.places) / self.widths[:-1] * np.log1p(change) / change))

    def density_at(self, x: Array) -> Array:
        """Its integral is 1."""
        return 1 / (self.width_at(x) * self.counts[-1])

    def at(self, shares: Array) -> Array:
        counts = self.counts
        piece = np.clip(np.searchsorted(counts, shares * counts[-1], side="right") - 1, 0, len(counts) - 2)
        slope = (np.diff(self.widths) / np.diff(self.places))[piece] + 1e-200
        x = self.places[piece] + self.widths[piece] * (np.expm1(slope * (shares * counts[-1] - counts[piece])) / slope)
        return np.where(shares < 1, x, self.places[-1])

    def share_of(self, x: Array) -> Array:
        """The inverse of `at`."""
        counts = self.counts
        piece = np.clip(np.searchsorted(self.places, x, side="right") - 1, 0, len(counts) - 2)
        change = self.width_at(x) / self.widths[piece] - 1 + 1e-200
        return (counts[piece] + (x - self.places[piece]) / self.widths[piece] * np.log1p(change) / change) / counts[-1]

    def knots(self, cells: int, pins: Sequence[Pin], coarsest: int) -> Array:
        """Each pin takes the nearest free knot of a level with the `coarsest` cells, so that all levels bend alike."""
        anchors, taken = {0.0: 0.0, float(cells): 1.0}, {0: 0.0, coarsest: 1.0}
        exact: dict[int, float] = {}
        shares = self.share_of(np.array([pin.place for pin in pins])).tolist() if pins else []
        for pin, share in zip(pins, shares, strict=True):
            if not 0 < share < 1:
                continue
            for knot in sorted(
                (int(share * coarsest), int(share * coarsest) + 1), key=lambda k: abs(k - share * coarsest)
            ):
                in_order = all((other < knot) == (at < share) for other, at in taken.items())
                index = round(knot * cells / coarsest) + pin.offset
                if (
                    knot not in taken
                    and in_order
                    and all(abs(index - other) >= 0.5 for other in anchors)
                    and index < cells
                ):
                    taken[knot], anchors[index] = share, share
                    exact |= {} if pin.offset else {int(index): pin.place}
                    break
        knots = self.at(np.interp(np.arange(cells + 1), *np.transpose(sorted(anchors.items()))))
        unit = 10.0 ** (np.floor(np.log10(np.gradient(knots))) - _DIGITS)
        knots = np.round(knots / unit) * unit
        knots[[0, -1, *exact]] = [self.places[0], self.places[-1], *exact.values()]
        return knots
