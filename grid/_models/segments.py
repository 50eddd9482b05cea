"""The tree reduced to what decisions can change.

Lines with the same units downstream carry the same share of decided power, so they form a segment with one
flow variable. A feeder of any size has fewer than two segments for each bus with a device.
"""

from dataclasses import dataclass

import numpy as np

from flexwright.dsl._base.arrays import Ints
from flexwright.grid._balanced import BalancedNetwork


@dataclass(frozen=True, eq=False)
class Segments:
    last_bus: Ints  # of each segment
    above: Ints  # the segment that feeds each segment, or -1
    of_line: Ints  # the segment of the line that feeds each bus, or -1 with no unit downstream
    anchor: Ints  # for each bus, the nearest bus towards the slack that is on a segment, or the slack

    def __len__(self) -> int:
        return len(self.last_bus)


def find_segments(network: BalancedNetwork, unit_buses: Ints) -> Segments:
    """A segment ends at a bus that has a unit, or where the ways to the units fork."""
    units = np.bincount(unit_buses, minlength=len(network))
    carries = (network.downstream(units) > 0) & ~network.is_slack
    branches = np.bincount(network.parent[carries], minlength=len(network))
    last_bus = np.flatnonzero(carries & ((units > 0) | (branches > 1)))

    of_line = np.full(len(network), -1)
    of_line[last_bus] = np.arange(len(last_bus))
    above = np.full(len(last_bus), -1)
    for bus in np.flatnonzero(carries)[::-1]:  # children first, so each segment grows up from its last bus
        parent = network.parent[bus]
        if of_line[parent] >= 0:
            above[of_line[bus]] = of_line[parent]
        elif carries[parent]:
            of_line[parent] = of_line[bus]
    anchor = np.arange(len(network))
    for bus in np.flatnonzero(~carries & ~network.is_slack):
        anchor[bus] = anchor[network.parent[bus]]
    return Segments(last_bus, above, of_line, anchor)
