"""An OEM's positions and velocities: in metres, in the trajectory's axes, and at any time."""

import numpy as np

from aff_ground.exchange.ccsds.arcs import Arc, Samples, rows_at
from aff_ground.exchange.ccsds.frames import Axes
from aff_ground.exchange.ccsds.kvn import Segment
from aff_onboard.arrays import NS_PER_S, Floats, Ints
from simulator.tables.rounding import steps_of
from simulator.tables.unrounding import COARSEST_M, COARSEST_M_S, found_steps

WORST_M = 0.01  # of interpolation, as in flying a table
_NODES = 4  # Hermite's polynomial of degree 7 follows a low orbit to 10 µm between lines 120 s apart


def read_states(segment: Segment, time_ns: Ints, axes: Axes, target: Axes) -> Samples:
    position_m, velocity_m_s = np.hsplit(segment.numbers((6, 9), "a state", power=3), 2)
    steps = np.stack([found_steps(position_m, COARSEST_M), np.minimum(steps_of(velocity_m_s), COARSEST_M_S)], axis=1)
    if axes == target:
        return Samples(position_m, velocity_m_s, steps.max(axis=2), True)
    turn, turning = axes.to(target, time_ns)
    velocity_m_s = np.matvec(turn, velocity_m_s) + np.matvec(turning, position_m)
    return Samples(np.matvec(turn, position_m), velocity_m_s, np.linalg.norm(steps, axis=2), False)


def states_at(arc: Arc, time_ns: Ints) -> Samples:
    samples, between = rows_at(arc, time_ns)
    if between.any():
        states, steps = _hermite(arc, time_ns[between], min(_NODES, len(arc.time_ns)))
        rougher, rougher_steps = _hermite(arc, time_ns[between], min(_NODES, len(arc.time_ns)) - 1)
        doubt_m = np.abs(states - rougher)[:, 0].max(axis=1)
        if len(arc.time_ns) == 2:  # with no lower degree to compare, by how far the two lines are from one parabola
            gap_s, (start, end) = np.ptp(arc.time_ns) / NS_PER_S, arc.samples.values
            doubt_m[:] = np.abs(end - start - gap_s * arc.samples.rates.mean(axis=0)).max() / 16
        for row in np.flatnonzero(doubt_m > WORST_M + steps[:, 0] + rougher_steps[:, 0])[:1]:
            cause = f"its position is uncertain by {doubt_m[row]:.2g} m between lines (the limit is {WORST_M:g})"
            raise arc.too_coarse(int(time_ns[between][row]), cause)
        samples.values[between], samples.rates[between], samples.steps[between] = states[:, 0], states[:, 1], steps
    return samples


def _hermite(arc: Arc, time_ns: Ints, count: int) -> tuple[Floats, Floats]:
    """(time, position or velocity, axis) from the nearest lines; and the steps that their rounding gives those."""
    first = np.clip(np.searchsorted(arc.time_ns, time_ns) - (count + 1) // 2, 0, len(arc.time_ns) - count)
    rows, own = first[:, None] + np.arange(count), arc.samples
    since_s = (time_ns[:, None] - arc.time_ns[rows]) / NS_PER_S
    others = ~np.eye(count, dtype=bool)
    apart_s = np.where(others, (arc.time_ns[rows][:, :, None] - arc.time_ns[rows][:, None]) / NS_PER_S, 1.0)
    squared = np.where(others, since_s[:, None] / apart_s, 1.0).prod(axis=2) ** 2  # of Lagrange's basis
    growth, at_node = 2 * (others / since_s[:, None]).sum(axis=2), 2 * (others / apart_s).sum(axis=2)
    lean = 1 - at_node * since_s
    by_position = np.stack([lean, lean * growth - at_node], axis=1) * squared[:, None]
    by_velocity = np.stack([since_s, 1 + since_s * growth], axis=1) * squared[:, None]
    near = np.abs(since_s).argmin(axis=1) + first  # positions count from the nearest, or large ones would lose digits
    states = by_position @ (own.values[rows] - own.values[near, None]) + by_velocity @ own.rates[rows]
    states[:, 0] += own.values[near]
    return states, np.matvec(np.abs(by_position), own.steps[rows, 0]) + np.matvec(
        np.abs(by_velocity), own.steps[rows, 1]
    )
