"""Changes to a belief's blocks that grow and shrink, as satellites rise and set and their integers are fixed."""

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from aff_onboard.arrays import Floats, Mask
from aff_onboard.estimation.algebra.information import back_substituted, marginalise, triangularise
from aff_onboard.estimation.coupled.belief import Belief
from aff_onboard.estimation.model.state import POSE, columns_of


def extended(belief: Belief, name: str, count: int, sigma: float) -> Belief:
    """With so many new states of zero mean at the block's end."""
    at, size = belief.columns[name].stop, len(belief.root)
    old = np.arange(size) + count * (np.arange(size) >= at)
    root = np.eye(size + count) / sigma
    root[np.ix_(old, old)] = belief.root
    return _with(belief, name, np.append(belief.state.biases[name], np.zeros(count)), root)


def keeping(belief: Belief, name: str, kept: Mask) -> Belief:
    root = marginalise(belief.root, belief.columns[name].start + np.flatnonzero(~kept))
    return _with(belief, name, belief.state.biases[name][kept], root)


def recombined(belief: Belief, name: str, matrix: Floats) -> Belief:
    """With these independent combinations of the block's states in its place, and the rest of it forgotten."""
    own, root, (count, size) = belief.columns[name], belief.root.copy(), matrix.shape
    if count:
        root[:, own] = root[:, own] @ np.linalg.inv(np.vstack([matrix, null_space(matrix).T]))
    root = marginalise(root, own.start + np.arange(count, size))
    return _with(belief, name, matrix @ belief.state.biases[name], root)


def given(belief: Belief, name: str, chosen: Mask, values: Floats) -> Belief:
    """With the chosen states known to have these values, and so gone."""
    known, mean = belief.columns[name].start + np.flatnonzero(chosen), belief.state.biases[name]
    miss = belief.root[:, known] @ (mean[chosen] - values)
    factor = triangularise(np.column_stack([np.delete(belief.root, known, axis=1), miss]))
    rest = _with(belief, name, mean[~chosen], factor[:-1, :-1])
    step = back_substituted(rest.root, factor[:-1, -1])
    distance_m = rest.distance_m + rest.partials.dot(step[rest.columns[POSE]])
    return replace(rest, state=belief.model.moved(rest.state, step, rest.columns), distance_m=distance_m)


def _with(belief: Belief, name: str, value: Floats, root: Floats) -> Belief:
    state = replace(belief.state, biases=belief.state.biases | {name: value})
    columns = columns_of(belief.model.sizes(belief.ambiguities.count, state))
    return replace(belief, state=state, root=root, columns=columns)
