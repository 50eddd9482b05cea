"""What a backtest has done so far, and the file from which it goes on after being killed."""

from __future__ import annotations

import contextlib
import io
import json
import zipfile
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from flexwright._rolling.planner import Position
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.output import replace_files

FILE = "backtest.partial.npz"


@dataclass(eq=False)
class Progress:
    position: Position
    decisions: dict[tuple[str, str], Floats]  # by device and quantity, over the whole horizon
    plans: int = 0
    fallback_steps: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def save(folder: Path, key: str, progress: Progress) -> None:
    at = progress.position
    carried = {(device, name): values for device, own in at.carried.items() for name, values in own.items()}
    facts = {
        "key": key,
        "step": at.step,
        "peak_kw": at.peak_kw,
        "decisions": [*progress.decisions],
        "carried": [*carried],
    }
    facts |= {"plans": progress.plans, "fallback_steps": progress.fallback_steps, "notes": progress.notes}
    np.savez(
        buffer := io.BytesIO(), np.array(json.dumps(facts)), at.past, *progress.decisions.values(), *carried.values()
    )
    replace_files(folder, {FILE: buffer.getvalue()})


def load(folder: Path, key: str) -> Progress | None:
    """None unless it is whole, and of this very problem."""
    with (
        contextlib.suppress(OSError, ValueError, LookupError, EOFError, zipfile.BadZipFile),
        np.load(folder / FILE) as file,
    ):
        text, past, *arrays = (file[f"arr_{at}"] for at in range(len(file)))
        if (facts := json.loads(str(text)))["key"] == key:
            decisions, carried = (
                dict(zip(map(tuple, facts["decisions"]), arrays, strict=False)),
                dict[str, dict[str, Floats]](),
            )
            for (device, name), values in zip(facts["carried"], arrays[len(decisions) :], strict=True):
                carried.setdefault(device, {})[name] = values
            position = Position(facts["step"], facts["peak_kw"], past, carried)
            return Progress(position, decisions, facts["plans"], facts["fallback_steps"], facts["notes"])
    return None
