"""The page that shows how well each trained network predicts."""

from functools import partial
from typing import Any

from flexwright._report.drawing import BLUE, GREY, Chart
from flexwright._report.page import render_page
from flexwright.learning._trained import Trained


def _scatter(network: Trained, axes: Any) -> None:
    actual, predicted = network.held_out
    is_classifier = network.card.role == "classifier"
    axes.plot(actual, predicted, ".", markersize=2.5, color=BLUE)
    ideal = (0, 0) if is_classifier else (actual.min(), actual.max())
    axes.plot((actual.min(), actual.max()), ideal, color=GREY, linewidth=1)
    unit = network.card.output_unit
    axes.set(xlabel="actual distance" if is_classifier else f"actual, {unit}", ylabel=f"predicted, {unit}")
    axes.spines[["top", "right"]].set_visible(False)


def render_training(files: dict[str, Trained]) -> str:
    return render_page(
        "training.html",
        files=files,
        charts=[Chart(name, partial(_scatter, network)) for name, network in files.items()],
    )
