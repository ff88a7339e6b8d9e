"""Richardson's extrapolation."""

from collections.abc import Sequence


def richardson_weights(spacings: Sequence[float], order: float) -> tuple[float, ...]:
    """The weights of results at these spacings h that cancel their errors in h^order, h^(order + 1), and so on.

    One term goes for each result after the first. Spacings beyond the first two must keep a constant ratio.
    """
    weights = [1.0]
    for removed in range(len(spacings) - 1):
        gain = (spacings[removed] / spacings[removed + 1]) ** (order + removed)
        pairs = zip([*weights, 0.0], [0.0, *weights], strict=True)
        weights = [coarse * (-1 / (gain - 1)) + fine * (gain / (gain - 1)) for coarse, fine in pairs]
    return tuple(weights)
