"""The corner plot behind `Draws.plot`."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
from matplotlib.figure import Figure
from torch import Tensor

from rbds.draws.weights import quantiles
from rbds.tools.checks import one_of

_MOST_BY_DEFAULT = 10


def corner(
    particles: Tensor, weights: Tensor, names: Sequence[str], chosen: Sequence[str] | None
) -> Figure:
    """Weighted histograms of each chosen coordinate, and of each pair below the diagonal."""
    shown = list(names[:_MOST_BY_DEFAULT] if chosen is None else chosen)
    if isinstance(chosen, str) or not shown:
        raise ValueError(f"names must be a list of one or more of: {', '.join(names)}")
    for name in shown:
        one_of("name", name, names)
    x = particles[:, [names.index(name) for name in shown]].cpu().double()
    w = weights.cpu()
    spans = [quantiles(column, w, w.new_tensor([0.001, 0.999])).tolist() for column in x.T]
    spans = [
        [a - 0.05 * (b - a), b + 0.05 * (b - a)] if a < b else [a - 1, b + 1] for a, b in spans
    ]
    size = len(shown)
    columns = x.T.numpy()
    mass = w.numpy()
    inches = min(1.8 + 1.3 * size, 14)
    figure, axes = plt.subplots(
        size, size, figsize=(inches, inches), sharex="col", squeeze=False, layout="constrained"
    )
    for row in range(size):
        for col, ax in enumerate(axes[row]):
            if col > row:
                ax.set_visible(False)
            elif col == row:
                ax.hist(columns[col], 50, range=spans[col], weights=mass, histtype="stepfilled")
                ax.set_yticks([])
            else:
                extent = [spans[col], spans[row]]
                ax.hist2d(columns[col], columns[row], 50, range=extent, weights=mass, cmap="Blues")
                ax.tick_params(labelleft=col == 0)
            ax.grid(False)
        axes[-1, row].set_xlabel(shown[row], parse_math=False, usetex=False)
        if row:
            axes[row, 0].set_ylabel(shown[row], parse_math=False, usetex=False)
    if len(shown) < len(names) and chosen is None:
        figure.suptitle(f"The first {size} of {len(names)} coordinates; choose with names=")
    if "inline" in plt.get_backend():
        plt.close(figure)  # a notebook shows the returned figure, and would show it twice
    return figure
