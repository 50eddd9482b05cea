"""What a trained network says about itself, in its ONNX file's metadata."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal

from pydantic import BaseModel, ValidationError

from flexwright.dsl._base.errors import InputError

METADATA_KEY = "flexwright"

Role = Literal["voltage", "current", "classifier", "quantile", "loss", "expected_loss"]


class Card(BaseModel, frozen=True, defer_build=True):
    """Inputs are the kW injected at `buses`, then the kvar, then the scheduled kW of `plants`.

    The trained domain is the box from `lower` to `upper`, whose last two entries bound the sums of kW and of kvar.
    """

    format: Literal[1] = 1
    role: Role
    buses: list[str]
    plants: list[str] = []
    input_names: list[str]
    input_units: list[str]
    output_unit: str
    lower: list[float]
    upper: list[float]
    limits: dict[str, list[float]] = {}  # those that the distances were measured from
    epsilons: list[float] = []  # of the outputs of a quantile network
    spread: float = 0.0  # how far errors typically move the distance
    margins: list[float]  # for each output, from held-out residuals
    held_out_rmse: float
    held_out_worst: float
    convex: bool
    samples: int
    seed: int
    state: str = ""


def read_card(metadata: Mapping[str, str]) -> Card | None:
    try:
        return Card.model_validate_json(metadata[METADATA_KEY]) if METADATA_KEY in metadata else None
    except ValidationError:
        raise InputError("its metadata is damaged, or from a newer Flexwright. Upgrade, or train it again.") from None
