"""The feeder, coloured by each bus's worst voltage and each line's highest loading."""

from __future__ import annotations

from typing import Any

import numpy as np

from flexwright.dsl._base.arrays import Floats, Ints


def _tree_layout(parent: Ints) -> Floats:
    """Depth to the right, and leaves in rows, for a feeder without coordinates."""
    leaves, position = np.zeros(len(parent)), np.zeros((len(parent), 2))
    for bus in reversed(range(len(parent))):
        leaves[bus] = max(leaves[bus], 1)
        if parent[bus] >= 0:
            leaves[parent[bus]] += leaves[bus]
    next_row = np.zeros(len(parent) + 1)  # the last entry serves the slack buses
    for bus, above in enumerate(parent):
        position[bus] = position[above, 0] + 1 if above >= 0 else 0, -next_row[above]
        next_row[bus] = next_row[above]
        next_row[above] += leaves[bus]
    return position


def draw_feeder(data: dict[str, Any], axes: Any) -> None:
    from matplotlib.collections import LineCollection

    parent, position, loading = data["parent"].astype(int), data["position"].copy(), 100 * data["bus_loading"]
    if (
        np.isfinite(position).all(axis=1).mean() < 0.5
        or not np.isfinite(position[parent < 0]).all()
        or not np.nanstd(position)
    ):
        position = _tree_layout(parent)
    for bus in np.flatnonzero(np.isnan(position).any(axis=1)):
        position[bus] = position[parent[bus]]
    fed, is_large = np.flatnonzero(parent >= 0), len(parent) > 400
    axes.set_position((0.01, 0.02, 0.69, 0.95))
    axes.set_axis_off()
    lines = LineCollection(
        list(np.stack([position[parent[fed]], position[fed]], axis=1)),
        linewidths=1.2 if is_large else 2.5,
        color="#9ca3af",
    )
    axes.add_collection(lines)
    reach = max(float(abs(data["bus_voltage_pu"][fed] - 1).max()), 0.01)
    colours = {"c": data["bus_voltage_pu"][fed], "cmap": "coolwarm_r", "vmin": 1 - reach, "vmax": 1 + reach}
    # Thousands of markers would bury the lines and swell the file, so a large feeder shows a sample.
    shown = slice(None, None, 1 + len(parent) // 400)
    dots = axes.scatter(
        *position[fed][shown].T,
        s=9 if is_large else 26,
        zorder=3,
        edgecolors="#4b5563",
        linewidths=0.3,
        **colours | {"c": colours["c"][shown]},
    )
    axes.scatter(*position[parent < 0].T, s=60, marker="s", color="#1f2937", zorder=4, label="substation")
    axes.legend(loc="upper left", frameon=False, borderaxespad=0, handletextpad=0)
    axes.margins(0.08)
    _colour_bar(axes, dots, 1.03, "voltage furthest from 1, pu")
    if loading.any():
        lines.set(color=None, array=loading[fed], cmap="viridis_r", clim=(0, max(100, loading.max())))
        _colour_bar(axes, lines, 1.26, "highest loading, %")


def _colour_bar(axes: Any, coloured: Any, left: float, label: str) -> None:
    bar = axes.figure.colorbar(coloured, cax=axes.inset_axes((left, 0.06, 0.025, 0.88)), label=label)
    bar.ax.locator_params(nbins=4)
    bar.solids.set_rasterized(True)
