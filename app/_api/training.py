"""The trained networks of a learned feeder, as the user gets them."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from flexwright._api.file_names import distinct_names
from flexwright.dsl._base.output import replace_files
from flexwright.dsl._surrogates.surrogate import Surrogate
from flexwright.learning._trained import Trained


@dataclass(frozen=True, eq=False, repr=False)
class Training:
    """The networks of a learned feeder, as `Problem.train` returns them."""

    _networks: list[Trained]

    @property
    def surrogates(self) -> dict[str, Surrogate]:
        """Each network as a `Surrogate`, by name."""
        return {network.name: network.surrogate() for network in self._networks}

    @property
    def held_out(self) -> dict[str, dict[str, Any]]:
        """For each network: its `rmse` and `worst` error near the limits, its `margin`, and their `unit`."""
        cards = {network.name: network.card for network in self._networks}
        return {
            name: {
                "rmse": card.held_out_rmse,
                "worst": card.held_out_worst,
                "margin": card.margins[0],
                "unit": card.output_unit,
                "convex": card.convex,
            }
            for name, card in cards.items()
        }

    def save(self, folder: str | Path) -> None:
        """Write an ONNX file for each network, and `training.html` with predictions against actual values.

        Args:
            folder: Where they go. Files of the same names are replaced.
        """
        from flexwright._report.training import render_training
        from flexwright.backends._names import identifier

        names = distinct_names(identifier(network.name) for network in self._networks)
        files = {f"{name}.onnx": network.to_onnx() for name, network in zip(names, self._networks, strict=True)}
        replace_files(
            Path(folder), {**files, "training.html": render_training(dict(zip(files, self._networks, strict=True)))}
        )
