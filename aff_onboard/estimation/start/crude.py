"""Step one of the paper's III.A.3: crude poses from one epoch of ranges, with no starting point.

Mean ranges give the formation's shape, the known values place it in the frame, and the differences between a
craft's antennas give its attitude. Whatever has two answers is returned twice, for the cold start to judge.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from aff_onboard.arrays import Floats, Ints, Mask
from aff_onboard.estimation.algebra.rotations import euler_of, rotation_of, unit
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.start.rotation_fit import bilinear_rows, fit_rotations
from aff_onboard.estimation.start.tracked import Tracked

_GROSS_SIGMAS = 6.0  # beyond the antennas' spacing: noise alone reaches it twice in a billion
# These only choose where refinement starts, which then judges by the ranges' own sigmas.
_MAX_PLACEMENTS = 6  # bounds the work; known values leave at most four ways to lay a shape in their frame
_KNOWN_ANGLE_SIGMA_RAD = 0.01  # far within the reach of refinement, which then holds it exactly
_SHAPE_SHARE = 0.01  # of its size: the shape's own error, beyond a lever
_SAME_PLACE_SHARE = 0.1  # of its size: placements nearer than this refine to one pose
_RIVAL_FACTOR, _RIVAL_MARGIN = 3.0, 100.0  # in chi-square: generous, since these sigmas are rough
_ONE_WAY_WEIGHT = 1e-5  # a guessed distance decides a clock only where nothing else does
_WAY_ROUND_SHARE = 0.7  # the direct distance, if the way round by a third craft turns a right angle
_FACING_SIGMA = 0.2  # of the cosine: 60° off the axis is 2.5 sigma
_TINY_M = 1e-3  # keeps a flat shape's last axis defined


@dataclass(frozen=True, slots=True)
class Placement:
    position_m: Floats
    attitudes: list[list[tuple[float, Floats]]]  # for each craft: (chi-square, array_from_body), best first


def without_gross_errors(geometry: Geometry, range_m: Floats, sigma_m: float) -> Floats:
    """Blank the ranges that differ from their neighbours by more than the antennas' spacing allows."""
    channels = geometry.channels
    pair = channels.receiver * len(channels.names) + channels.transmitter
    cleaned = range_m.copy()
    for index in np.unique(pair[np.isfinite(range_m)]):
        members = np.flatnonzero((pair == index) & np.isfinite(range_m))
        spacing_m = sum(np.linalg.norm(np.ptp(b[members], axis=0)) for b in (channels.rx_body_m, channels.tx_body_m))
        cleaned[
            members[np.abs(range_m[members] - np.median(range_m[members])) > spacing_m + _GROSS_SIGMAS * sigma_m]
        ] = np.nan
    return cleaned


class CrudeSolver:
    def __init__(
        self,
        geometry: Geometry,
        range_m: Floats,
        sigma_m: Floats,
        present: Mask,
        tracked: Tracked | None = None,
        facing: Floats | None = None,
    ) -> None:
        """`facing` has an axis for each craft, or zeros, along which it roughly expects the others."""
        self._facing = np.zeros((len(present), 3)) if facing is None else facing * present[:, None]
        self._geometry, self._channels, self._known = geometry, geometry.channels, geometry.freedom.known
        if tracked is not None:
            self._known = self._known.copy()
            self._known[tracked.known, 3:] = euler_of(tracked.frame_from_body)[tracked.known]
        self._heard, self._present = np.flatnonzero(np.isfinite(range_m)), present
        self._range_m, self._sigma_m = range_m[self._heard], sigma_m[self._heard]
        self._receiver, self._transmitter = geometry.ends[:, self._heard]
        self.clock_m, self._distance_m = self._clocks_and_distances()

    def placements(self) -> Iterator[Placement]:
        shape_m = self._shape()
        mirrored = self._present.sum() > 3  # up to three craft are their own mirror image
        for version_m in [shape_m, shape_m * [1, 1, -1]] if mirrored else [shape_m]:
            for position_m in self._in_frame(version_m):
                rows = [self._attitude_rows(craft, position_m) for craft in range(len(position_m))]
                yield Placement(position_m, fit_rotations(rows))

    def _clocks_and_distances(self) -> tuple[Floats, Floats]:
        """The two directions of a pair have the distance as their mean, and the clocks as half their difference."""
        freedom, count = self._geometry.freedom, len(self._known)
        pair = self._receiver * count + self._transmitter
        mean_m = np.full((count, count), np.nan)
        mean_m.put(pair, _group_means(self._range_m[:, None], self._sigma_m, pair))
        r, t = np.nonzero(np.isfinite(mean_m))
        both = np.isfinite(mean_m[t, r])
        two_way_m = (mean_m[r, t] + mean_m[t, r]) / 2
        # A pair heard one way only counts for little, as if at the typical distance.
        guess_m = np.where(both, two_way_m, np.median(two_way_m[both]) if both.any() else 0.0)
        incidence, weight = np.eye(count)[r] - np.eye(count)[t], np.where(both, 1.0, _ONE_WAY_WEIGHT)
        clock_m = freedom.known_clock_m.copy()
        offset_m = mean_m[r, t] - guess_m - incidence @ clock_m
        design = incidence[:, freedom.free_clocks] * weight[:, None]
        clock_m[freedom.free_clocks] = np.linalg.lstsq(design, offset_m * weight)[0]

        distance_m = np.full((count, count), np.inf)
        distance_m[r, t] = distance_m[t, r] = np.abs(np.where(both, two_way_m, mean_m[r, t] - incidence @ clock_m))
        surveyed_m = np.linalg.norm(self._known[:, None, :3] - self._known[:, :3], axis=2)
        distance_m = np.where(np.isfinite(surveyed_m), surveyed_m, distance_m)
        np.fill_diagonal(distance_m, 0.0)
        for via in range(count):  # a pair that is not heard: somewhat less than the way round
            distance_m = np.where(
                np.isinf(distance_m), _WAY_ROUND_SHARE * (distance_m[:, [via]] + distance_m[via]), distance_m
            )
        return clock_m, np.nan_to_num(distance_m, posinf=0.0)

    def _shape(self) -> Floats:
        """Positions with these distances, in no particular frame (classical multidimensional scaling)."""
        squared = self._distance_m[np.ix_(self._present, self._present)] ** 2
        centring = np.eye(len(squared)) - 1 / len(squared)
        values, vectors = np.linalg.eigh(-0.5 * centring @ squared @ centring)
        axes = min(3, len(squared) - 1)
        shape_m = np.zeros((len(self._present), 3))
        shape_m[self._present, :axes] = (vectors * np.sqrt(np.maximum(values, _TINY_M**2)))[:, ::-1][:, :axes]
        return shape_m

    def _in_frame(self, shape_m: Floats) -> list[Floats]:
        if self._geometry.formation.uses_array_frame:
            frame, triangle = np.linalg.qr((shape_m[1:3] - shape_m[0]).T, mode="complete")
            frame[:, :2] *= np.where(triangle.diagonal() < 0, -1, 1)
            frame[:, 2] = np.cross(frame[:, 0], frame[:, 1])
            return [(shape_m - shape_m[0]) @ frame]
        known_m = np.where(self._present[:, None], self._known[:, :3], np.nan)
        scale_m = float(np.abs(shape_m).max())
        placed: list[Floats] = []
        (fits,) = fit_rotations([self._frame_rows(shape_m, known_m, scale_m)])
        for chi_square, frame_from_shape in fits:
            turned_m = shape_m @ frame_from_shape.T
            gaps_m = known_m - turned_m
            position_m = turned_m + np.nansum(gaps_m, axis=0) / np.maximum(np.isfinite(gaps_m).sum(axis=0), 1)
            is_new = all(
                np.abs(position_m - other)[self._present].max() > _SAME_PLACE_SHARE * scale_m for other in placed
            )
            if is_new and chi_square < _RIVAL_FACTOR * fits[0][0] + _RIVAL_MARGIN and len(placed) < _MAX_PLACEMENTS:
                placed.append(position_m)
        return [np.where(np.isnan(known_m), position_m, known_m) for position_m in placed]

    def _frame_rows(self, shape_m: Floats, known_m: Floats, scale_m: float) -> Floats:
        """What known coordinates, and the bearings seen by craft of known attitude, say of the shape's rotation."""
        rows = [np.zeros((1, 10))]
        sigma_m = self._geometry.lever_m + _SHAPE_SHARE * scale_m
        for axis in range(3):
            has = np.isfinite(known_m[:, axis])
            if has.any():
                offsets_m, values_m = shape_m[has] - shape_m[has].mean(axis=0), known_m[has, axis]
                rows.append(bilinear_rows(np.eye(3)[axis], offsets_m, values_m - values_m.mean(), sigma_m))
        for craft in np.flatnonzero(np.isfinite(self._known[:, 3:]).all(axis=1)):
            yaw, pitch, roll = rotation_of(np.eye(3)[::-1] * self._known[craft, 3:, None])
            direction, arm, difference = self._antenna_differences(int(craft), shape_m)
            rows.append(bilinear_rows(arm @ (yaw @ pitch @ roll).T, direction, difference, 1.0))
            rows += self._facing_rows(int(craft), shape_m, yaw @ pitch @ roll)
        return np.vstack(rows)

    def _facing_rows(self, craft: int, position_m: Floats, attitude: Floats | None = None) -> list[Floats]:
        """On the craft's own rotation; or, given its attitude, on the shape's."""
        if not (axis := self._facing[craft]).any():
            return []
        way = unit(unit(position_m[self._present] - position_m[craft]).sum(axis=0))
        a, b = (way, axis) if attitude is None else (attitude @ axis, way)
        return [bilinear_rows(a, b, 1.0, _FACING_SIGMA)]

    def _attitude_rows(self, craft: int, position_m: Floats) -> Floats:
        rows = [np.zeros((1, 10)), bilinear_rows(*self._antenna_differences(craft, position_m), 1.0)]
        rows += self._facing_rows(craft, position_m)
        yaw, pitch, roll = self._known[craft, 3:]
        x, _, z = np.eye(3)
        elements = [  # of Eq. 10; each is NaN unless the angles in it are known
            ((-np.sin(yaw), np.cos(yaw), 0), x, 0.0),
            (z, x, -np.sin(pitch)),
            (z, (0, np.cos(roll), -np.sin(roll)), 0.0),
            (z, (0, np.sin(roll), np.cos(roll)), np.cos(pitch)),
            ((np.cos(yaw), np.sin(yaw), 0), x, np.cos(pitch)),
        ]
        for a, b, value in elements:
            row = bilinear_rows(np.array(a), np.array(b), value, _KNOWN_ANGLE_SIGMA_RAD)
            if np.isfinite(row).all():
                rows.append(row)
        return np.vstack(rows)

    def _antenna_differences(self, craft: int, position_m: Floats) -> tuple[Floats, Floats, Floats]:
        """Far from its partner, a craft's antennas differ in range by direction · (R arm). Arms and differences
        are in each range's own sigmas: one that has just returned is far noisier than those that were averaged.
        """
        channels, heard = self._channels, self._heard
        parts = []
        for own, partner, partner_antenna, body_m in (
            (self._receiver, self._transmitter, channels.tx_antenna, channels.rx_body_m),
            (self._transmitter, self._receiver, channels.rx_antenna, channels.tx_body_m),
        ):
            mine = own == craft
            values, sigma_m = np.column_stack([body_m[heard], self._range_m])[mine], self._sigma_m[mine]
            values -= _group_means(values, sigma_m, (partner * len(channels) + partner_antenna[heard])[mine])
            path_m = position_m[craft] - position_m[partner[mine]]
            parts.append(np.hstack([unit(path_m), values / sigma_m[:, None]]))
        table = np.vstack(parts)
        return table[:, :3], table[:, 3:6], table[:, 6]


def _group_means(values: Floats, sigma: Floats, group: Ints) -> Floats:
    """For each row, the weighted mean of the rows in its group."""
    groups, index = np.unique(group, return_inverse=True)
    sums, weight = np.zeros((len(groups), values.shape[1])), sigma**-2
    np.add.at(sums, index, values * weight[:, None])
    means: Floats = sums[index] / np.bincount(index, weight)[index, None]
    return means
