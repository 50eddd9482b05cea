"""Maps of the feeder: each bus's worst voltage with each line's highest loading, and the nodal prices."""

from __future__ import annotations

from typing import Any

import numpy as np

from flexwright.dsl._base.arrays import Floats, Ints

_MOST_DOTS = 400
_TIE_BOW = 0.15  # of a tie's length
_LINE_COLOUR, _DASHES = "#9ca3af", (0, (1.5, 2))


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


def _positions(data: dict[str, Any]) -> Floats:
    parent, position = data["parent"].astype(int), np.array(data["position"])
    is_known = np.isfinite(position).all(axis=1)
    if is_known.mean() < 0.5 or not is_known[parent < 0].all() or not np.nanstd(position):
        return _tree_layout(parent)
    for bus in np.flatnonzero(~is_known):
        position[bus] = position[parent[bus]]
    return position


def _bowed(first: Floats, second: Floats, extent: Floats) -> Floats:
    """Points on an arc between two buses, since a straight tie often lies on top of other lines."""
    share, chord = np.linspace(0, 1, 13)[:, None], (second - first) / extent
    across = np.array([-chord[1], chord[0]]) * extent
    return np.asarray(first + share * (second - first) + 4 * _TIE_BOW * share * (1 - share) * across)


def _draw_lines(data: dict[str, Any], axes: Any, loading: Floats) -> Any:
    """The tree, and the ties dashed. They are coloured if any `loading`, in % by branch, is above 0."""
    from matplotlib.collections import LineCollection

    parent, position = data["parent"].astype(int), _positions(data)
    ties = data.get("ties", np.empty((2, 0))).astype(int)  # older results have none
    fed, width = np.flatnonzero(parent >= 0), 1.2 if len(parent) > _MOST_DOTS else 2.5
    extent = np.where(np.ptp(position, axis=0) > 0, np.ptp(position, axis=0), 1.0)
    tree = np.stack([position[parent[fed]], position[fed]], axis=1)
    arcs = [_bowed(position[first], position[second], extent) for first, second in ties.T]
    if arcs:
        axes.plot([], [], color=_LINE_COLOUR, linestyle=_DASHES, linewidth=2, label="closes a loop")
    if not loading.any():  # one path with gaps is far quicker to write than thousands
        gaps = np.full((len(fed), 1, 2), np.nan)
        axes.plot(*np.hstack([tree, gaps]).reshape(-1, 2).T, color=_LINE_COLOUR, linewidth=width)
        return axes.add_collection(LineCollection(arcs, color=_LINE_COLOUR, linewidths=width, linestyles=_DASHES))
    styles: Any = ["solid"] * len(fed) + [_DASHES] * len(arcs)
    lines = LineCollection([*tree, *arcs], linewidths=width, linestyles=styles)
    drawn = np.delete(loading, np.flatnonzero(parent < 0))  # a slack bus's branch is empty
    lines.set(array=drawn, cmap="viridis_r", clim=(0, max(100, loading.max())))
    return axes.add_collection(lines)


def _draw_buses(data: dict[str, Any], axes: Any, by_bus: Floats, **colours: Any) -> Any:
    parent, position = data["parent"].astype(int), _positions(data)
    fed, is_large = np.flatnonzero(parent >= 0), len(parent) > _MOST_DOTS
    # Thousands of markers would bury the lines and swell the file, so a large feeder shows a sample, and the extremes.
    extremes = fed[[by_bus[fed].argmin(), by_bus[fed].argmax()]]
    shown = np.append(np.setdiff1d(fed[:: 1 + len(parent) // _MOST_DOTS], extremes), extremes)
    style = {"s": 9 if is_large else 26, "zorder": 3, "edgecolors": "#4b5563", "linewidths": 0.3}
    dots = axes.scatter(*position[shown].T, c=by_bus[shown], **style, **colours)
    axes.scatter(*position[parent < 0].T, s=60, marker="s", color="#1f2937", zorder=4, label="substation")
    axes.set_position((0.01, 0.09, 0.69, 0.84))
    axes.set_axis_off()
    axes.legend(loc="upper left", bbox_to_anchor=(0, 0), ncols=2, frameon=False, borderaxespad=0, handletextpad=0.4)
    axes.margins(0.06)
    return dots


def draw_feeder(data: dict[str, Any], axes: Any) -> None:
    voltage_pu, loading, is_fed = data["bus_voltage_pu"], 100 * data["bus_loading"], data["parent"] >= 0
    reach = max(float(abs(voltage_pu[is_fed] - 1).max()), 0.01)
    lines = _draw_lines(data, axes, loading)
    dots = _draw_buses(data, axes, voltage_pu, cmap="coolwarm_r", vmin=1 - reach, vmax=1 + reach)
    _colour_bar(axes, dots, 1.03, "voltage furthest from 1, pu")
    if loading.any():
        _colour_bar(axes, lines, 1.26, "highest loading, %")


def draw_prices(data: dict[str, Any], axes: Any) -> None:
    prices = data["bus_price_per_kwh"]
    _draw_lines(data, axes, loading=np.zeros(0))
    dots = _draw_buses(data, axes, prices, cmap="plasma", vmin=prices.min(), vmax=prices.max())
    _colour_bar(axes, dots, 1.03, "price per kWh")


def _colour_bar(axes: Any, coloured: Any, left: float, label: str) -> None:
    bar = axes.figure.colorbar(coloured, cax=axes.inset_axes((left, 0.06, 0.025, 0.88)), label=label)
    bar.ax.locator_params(nbins=4)
    bar.solids.set_rasterized(True)
