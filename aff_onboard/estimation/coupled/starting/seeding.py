"""From a guess at some craft's poses now, a whole window for Gauss-Newton to start from."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from aff_onboard.arrays import Floats, Mask
from aff_onboard.estimation.algebra.robust import or_zero
from aff_onboard.estimation.algebra.rotations import unit
from aff_onboard.estimation.model.kinematics import Kinematics
from aff_onboard.estimation.model.model import Model
from aff_onboard.estimation.start.tracked import Tracked
from aff_onboard.estimation.start.window import Node

LEAST_NODES = 2  # with the epoch in hand: two differences show a turn, and tell it from a drift
_STEPS, _DAMPING = 2, 0.1  # a turn that moves the antennas by less than this share of the lever is held still


def among_the_others(model: Model, guess: Kinematics, guessed: Mask, predicted: Kinematics, kept: Mask) -> Kinematics:
    """The craft that are kept stay as predicted. One with no pose is parked at a like distance from the rest, since the
    shortest and the longest distance set the scale of every angle.
    """
    frame, freedom = model.motion.frame, model.freedom
    if kept.any() and frame.is_turned_over(predicted):
        guess = frame.turned_over(guess)
    if model.formation.frame == "inertial" and len(both := np.flatnonzero(kept & guessed)) > 1:
        # The line between two kept craft is better known than the guess has it.
        guessed_m, known_m = (each.position_m - each.position_m[both[0]] for each in (guess, predicted))
        turn = Rotation.align_vectors(known_m[both[1]], guessed_m[both[1]])[0]
        guess = freedom.at_rest(predicted.position_m[both[0]] + turn.apply(guessed_m), guess.array_from_body)
    pose = predicted.replacing(guessed & ~kept, guess)
    if not (absent := ~(kept | guessed)).any():
        return pose
    placed_m = pose.position_m[~absent]
    aside_m = np.linalg.svd(placed_m - placed_m[0])[2][-1] * np.linalg.norm(np.ptp(placed_m, axis=0))
    parked_m = placed_m.mean(axis=0) + np.outer(np.cumsum(absent) ** 0.5, aside_m)
    return pose.replacing(absent, freedom.at_rest(parked_m, pose.array_from_body))


def rival_bearings(model: Model, nodes: list[Node], pose: Kinematics) -> list[Kinematics]:
    """Other poses of a pair that its turning may fit as well as it does this one.

    Turning changes a phase by the bearing's component along its antenna's move. A short turn leaves one component
    barely seen, and the bearing's unit length gives that only up to its sign. So they are this pose's mirror image, and
    the two that the phases give if the line between the craft is still.
    """
    channels = model.channels
    attitudes = np.array([node.kinematics.array_from_body for node in nodes])[:, channels.receiver]
    arms_m = np.matvec(attitudes, channels.rx_body_m) * np.where(channels.receiver, 1.0, -1.0)[:, None]
    phase_m = np.array([node.epoch.phase_cycles for node in nodes]) * channels.wavelength_m
    unbroken = np.isfinite(phase_m).all(axis=0)
    if not unbroken.any():
        return []
    rows, link = np.dstack([arms_m, phase_m])[:, unbroken], channels.link[unbroken]
    rows -= rows.mean(axis=0)  # each channel's constant takes this up
    for each in np.unique(link):  # and the clocks and the distance this
        rows[:, link == each] -= rows[:, link == each].mean(axis=1, keepdims=True)
    design, change_m = rows[..., :3].reshape(-1, 3), rows[..., 3].ravel()
    axes = np.linalg.svd(design)[2]  # all three, however few the rows
    seen = np.linalg.lstsq(design @ axes[:2].T, change_m)[0] @ axes[:2]
    unseen = np.sqrt(max(0.0, 1 - seen @ seen)) * axes[2]
    line_m = pose.position_m[1] - pose.position_m[0]
    bearings = unit(np.array([line_m - 2 * (line_m @ axes[2]) * axes[2], seen + unseen, seen - unseen]))
    places_m = (pose.position_m[0] + np.outer([0, np.linalg.norm(line_m)], bearing) for bearing in bearings)
    return [model.freedom.at_rest(position_m, pose.array_from_body) for position_m in places_m]


def carried_back(model: Model, nodes: list[Node], crafts: Mask) -> list[Node]:
    """These craft at the earlier nodes, each moved from the next as the phases say, and turned as its tracker says."""
    last, wavelength_m = nodes[-1], model.channels.wavelength_m
    apparent_m = model.point(last.epoch, model.state(last.kinematics, last.clock_m)).apparent_m
    constant_m, moved = last.epoch.phase_cycles * wavelength_m - apparent_m, [last]
    for node in reversed(nodes[:-1]):
        node = replace(
            node, kinematics=node.kinematics.replacing(crafts, moved[0].kinematics), clock_m=moved[0].clock_m
        )
        moved.insert(0, _fitted(model, node, crafts, node.epoch.phase_cycles * wavelength_m - constant_m))
    # What the terms remember from one epoch to the next, such as whole turns of wind-up.
    carried = moved[0].carried
    for node in moved if carried else ():
        state = replace(model.state(node.kinematics, node.clock_m), carried=carried)
        node.carried = carried = model.carried(model.point(node.epoch, state))
    return moved


def _fitted(model: Model, node: Node, crafts: Mask, apparent_m: Floats) -> Node:
    """Damped least squares on these distances and clocks."""
    geometry, freedom, clock_m = model.geometry, model.freedom, node.clock_m
    tracked = Tracked.of(geometry, node.epoch)
    read = tracked.known & crafts
    pose = node.kinematics.replacing(read, replace(node.kinematics, array_from_body=tracked.frame_from_body))
    free = crafts[freedom.craft_of] & ~(freedom.is_angle & read[freedom.craft_of])
    for _ in range(_STEPS):
        point = model.point(node.epoch, model.state(pose, clock_m))
        miss_m = apparent_m - point.apparent_m
        design = np.hstack([point.paths.partials * free, geometry.clock_partials]) * np.isfinite(miss_m)[:, None]
        per_unit = geometry.as_angles(np.ones(freedom.size), point.paths.distance_m.max(keepdims=True))
        damping = np.eye(freedom.size, design.shape[1]) * (_DAMPING * geometry.lever_m * per_unit)[:, None]
        step = np.linalg.lstsq(np.vstack([design, damping]), np.append(or_zero(miss_m), np.zeros(freedom.size)))[0]
        pose, clock_m = freedom.moved(pose, step[: freedom.size]), freedom.moved_clocks(clock_m, step[freedom.size :])
    return replace(node, kinematics=pose, clock_m=clock_m)
