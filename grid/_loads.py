"""Fixed loads and generation whose power depends on their voltage."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flexwright.dsl._base.arrays import Floats, Ints, Mask, Sparse

_CUTOFF_STEEPNESS = 500.0  # per pu, as in OpenDSS


@dataclass(frozen=True, eq=False)
class Loads:
    """Each draws S = λ S₀ f(v), where v = |U|, U = D V is in per unit of its own rated voltage, and λ is the scale::

        f = high · v²                   above v_max
        f = v^exponent                  from v_min to v_max
        f = v · (a current that is linear in v, from `low_current` at v_low to `min_current` at v_min)
        f = low · v²                    below v_low

    A load with a cutoff fades out below it, down to v_low. Arrays run over the loads, along their last axis.
    """

    terminals: Sparse  # D
    power_pu: np.ndarray  # S₀, complex
    is_scaled: Mask
    exponent: Floats
    low_pu: Floats
    min_pu: Floats
    max_pu: Floats
    low_current: Floats
    min_current: Floats
    high: Floats
    low: Floats
    cutoff_pu: Floats  # 0 for none

    def scaled_pu(self, load_scale: Floats) -> np.ndarray:
        """λ S₀, from `(...)` to `(..., loads)`."""
        return np.asarray(np.where(self.is_scaled, load_scale[..., None], 1.0) * self.power_pu)

    @cached_property
    def _dependent(self) -> Ints:
        return np.flatnonzero(self.exponent)

    @cached_property
    def _rise(self) -> Floats:
        """The slope of the current between v_low and v_min."""
        width_pu = self.min_pu - self.low_pu
        return np.asarray((self.min_current - self.low_current) / np.where(width_pu > 0, width_pu, 1.0))

    def share(self, voltage_pu: Floats) -> Floats:
        """f(v)."""
        share = self._uncut(voltage_pu)
        return share * self._fade(voltage_pu) if self.cutoff_pu.any() else share

    def slope(self, voltage_pu: Floats) -> Floats:
        """f'(v)."""
        share = self._uncut(voltage_pu)
        slope = np.select(
            [voltage_pu <= self.low_pu, voltage_pu <= self.min_pu, voltage_pu > self.max_pu],
            [2 * self.low * voltage_pu, share / voltage_pu + self._rise * voltage_pu, 2 * self.high * voltage_pu],
            self.exponent * share / voltage_pu,
        )
        fade = self._fade(voltage_pu)
        return np.asarray(fade * (slope + share * 2 * _CUTOFF_STEEPNESS * (1 - fade)))

    def _uncut(self, voltage_pu: Floats) -> Floats:
        share, dependent = np.ones(voltage_pu.shape), self._dependent
        share[..., dependent] = voltage_pu[..., dependent] ** self.exponent[dependent]
        if (is_high := voltage_pu > self.max_pu).any():
            share = np.where(is_high, self.high * voltage_pu**2, share)
        if (is_sagging := voltage_pu <= np.maximum(self.min_pu, self.low_pu)).any():
            current = self.low_current + self._rise * (voltage_pu - self.low_pu)
            current = np.where(voltage_pu > self.low_pu, current, self.low * voltage_pu)
            share = np.where(is_sagging, voltage_pu * current, share)
        return share

    def _fade(self, voltage_pu: Floats) -> Floats:
        is_fading = (self.cutoff_pu > 0) & (voltage_pu > self.low_pu)
        return np.where(is_fading, (1 + np.tanh(_CUTOFF_STEEPNESS * (voltage_pu - self.cutoff_pu))) / 2, 1.0)
