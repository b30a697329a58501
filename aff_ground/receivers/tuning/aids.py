"""The aids' noise and lasting errors, from how the filter finds them."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from aff_ground.studies.progress import Track
from aff_onboard.arrays import Floats, rms
from aff_onboard.config import validate
from aff_onboard.epoch import AID_SPAN, TURN, Epoch
from aff_onboard.estimation.algebra.robust import robust_sigma
from aff_onboard.estimation.coupled.filter import CoupledFilter
from aff_onboard.formation import AIDS, Formation

# Each pass scales a sigma by its innovations' size. They also hold the prediction's error, so it takes a few.
_PASSES, _SETTLED = 4, 0.1
_LEAST_READINGS = 30
_BEYOND_CHANCE = 2.0  # the RMS of three values passes this many of their sigmas under once in 100
# Where a sensor's noise is less of its innovations than this, small ones say only that the rest is cautious.
_LEAST_SHARE = 0.1
_BOLDEST = 1.5  # of a pass, as a power of the factor; beyond 2 it could swing
_Sensor = tuple[str, str]  # its kind and its craft
_NOISE_KEYS = {"star_tracker": "sigma_rad", "gyro": "noise_rad_s"}


def with_aids(formation: Formation, epochs: Sequence[Epoch], notes: list[str], track: Track) -> Formation:
    if not any(map(formation.crafts_with, AIDS)):
        return formation
    for number in range(1, _PASSES + 1):
        scores, shares, biases = _flown(formation, track(epochs, f"the aids, pass {number} of at most {_PASSES}"))
        table, change = formation.model_dump(), 0.0
        for (aid, name), own in scores.items():
            if np.isfinite(own[:, 0]).sum() >= _LEAST_READINGS:
                sensor, key = table["craft"][name][aid], _NOISE_KEYS[aid]
                factor = np.array(
                    [robust_sigma(axis) for axis in own.T] if aid == "star_tracker" else robust_sigma(own)
                )
                if shares[aid, name] < _LEAST_SHARE:
                    factor = np.where(factor > 1 + _SETTLED, factor, 1.0)
                else:  # the rest of an innovation's variance stays as it is
                    factor = factor ** min(1 / shares[aid, name], _BOLDEST)
                if aid == "gyro":
                    factor = np.minimum(factor, _roughness_rad_s(epochs, formation.index(name)) / sensor[key])
                sensor[key] = np.vectorize(_rounded)(np.maximum(sensor[key] * factor, 1e-12)).tolist()
                change = max(change, float(np.abs(factor - 1).max()))
        for dotted, size in biases.items():  # three values cannot vouch for a smaller prior
            name, aid, key = dotted.removeprefix("craft.").rsplit(".", 2)
            if size > _BEYOND_CHANCE * table["craft"][name][aid][key]:
                table["craft"][name][aid][key] = _rounded(size)
        formation = validate(Formation, table, "the tuned formation")
        if change < _SETTLED:
            break
    for (aid, name), own in scores.items():
        if np.isfinite(own[:, 0]).sum() < _LEAST_READINGS:
            notes.append(f"craft.{name}.{aid}: too few readings, so it is left as it was")
    return formation


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def _roughness_rad_s(epochs: Sequence[Epoch], craft: int) -> float:
    """From the third differences of a gyro's own rates. The craft's motion adds to them, so its noise is no more."""
    read = [(e.others[TURN][craft], e.others[AID_SPAN][craft]) for e in epochs if {TURN, AID_SPAN} <= e.others.keys()]
    read = [(turn_rad, span_s) for turn_rad, span_s in read if np.isfinite(turn_rad[0] + span_s)]
    if len(read) < _LEAST_READINGS:
        return math.inf
    turn_rad, span_s = map(np.array, zip(*read, strict=True))
    return robust_sigma(np.diff(turn_rad / span_s[:, None], 3, axis=0)) * math.sqrt(span_s.max() / 20)


def _flown(
    formation: Formation, epochs: Iterable[Epoch]
) -> tuple[dict[_Sensor, Floats], dict[_Sensor, float], dict[str, float]]:
    """Each sensor's residuals over their sigmas, as (epoch, axis); the share of an innovation's variance that is its
    own; and the size of each lasting error, by its key.
    """
    filter_, scores, sizes = CoupledFilter(formation), defaultdict(list), {}
    shares: dict[_Sensor, list[float]] = defaultdict(list)
    for epoch in epochs:
        filter_.step(epoch)
        if (trace := filter_.trace) is None or not trace.fit.problem.coasted:
            continue
        for aid in _NOISE_KEYS.keys() & trace.fit.rows.keys():
            rows, solution = trace.fit.rows[aid], trace.fit.solution
            by_craft = np.where(solution.used[rows], solution.score[rows], np.nan).reshape(-1, 3)
            redundancy = solution.variance[rows].reshape(-1, 3).min(axis=1)
            for craft, score, share in zip(formation.crafts_with(aid), by_craft, redundancy, strict=True):
                scores[aid, formation.names[craft]].append(score)
                shares[aid, formation.names[craft]] += [share] * bool(np.isfinite(score[0]))
        biases = filter_.model.biases.values()
        sizes = {
            bias.key: rms(trace.belief.state.biases[bias.name]) for bias in biases if bias.key.startswith("craft.")
        }
    usual = {key: float(np.median(own or [0.0])) for key, own in shares.items()}
    return {key: np.array(own) for key, own in scores.items()}, usual, sizes
