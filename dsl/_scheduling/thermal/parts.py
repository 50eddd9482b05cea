"""The names within a device that has several like parts, such as a building's nodes."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Part:
    """One of a device's `nodes`. Without a name it is the device itself."""

    name: str = ""

    def key(self, parameter: str) -> str:
        """As `Site` reads it, such as `nodes.wall.initial_c`."""
        return f"nodes.{self.name}.{parameter}" if self.name else parameter

    def named(self, quantity: str) -> str:
        """As the model and the schedule have it, such as `wall_temperature_c`."""
        return f"{self.name}_{quantity}" if self.name else quantity


WHOLE = Part()
