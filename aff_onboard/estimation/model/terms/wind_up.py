"""Phase wind-up of right-hand circular polarisation, by Wu et al., Manuscripta Geodaetica 18 (1993)."""

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.estimation.algebra.rotations import cross
from aff_onboard.estimation.model.declarations import PHASE, Effect, Point, Term
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.state import POSE
from aff_onboard.formation import Formation

_TURNS = "wind_up_cycles"
_FACING = np.array([-1.0, 1.0])[:, None, None]  # the receiver looks against the signal's way
_LEAST_GAIN = 0.01  # of 1 + cos(angle off the axis): wind-up is undefined straight behind, and this is 8° from there


class WindUp(Term):
    affects = (PHASE,)

    @classmethod
    def applies(cls, formation: Formation) -> bool:
        return formation.signal.wind_up

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        axis = np.array([craft.boresight for craft in geometry.formation.craft.values()])
        axis /= np.linalg.norm(axis, axis=1, keepdims=True)
        across = np.linalg.svd(axis[:, None])[2][:, 1]  # any will do: the choice only shifts a link's constant
        self._dipoles_body = np.stack([across, cross(axis, across), axis], axis=1)[geometry.ends]
        self._first_of_link = np.searchsorted(geometry.channels.link, geometry.channels.link)

    def effect(self, at: Point) -> Effect:
        dipoles, k = self._dipoles(at), at.paths.direction
        wavelength_m, axis = self.geometry.channels.wavelength_m, _FACING * dipoles[:, :, 2]
        by_rotation = (k + axis) / np.maximum(1 + np.vecdot(k, axis), _LEAST_GAIN)[..., None]
        by_pose = self.geometry.partials(at.state.kinematics, np.zeros_like(k), by_rotation)
        return Effect(wavelength_m * self._cycles(at, dipoles), {POSE: by_pose * wavelength_m[:, None] / (2 * np.pi)})

    def carried(self, at: Point | None) -> dict[str, Floats]:
        return {_TURNS: np.zeros(len(self._first_of_link)) if at is None else self._cycles(at, self._dipoles(at))}

    def _dipoles(self, at: Point) -> Floats:
        """(end, channel, 3, 3): each antenna's two dipoles and its axis, in the array frame."""
        dipoles: Floats = self._dipoles_body @ at.state.kinematics.array_from_body[self.geometry.ends].swapaxes(2, 3)
        return dipoles

    def _cycles(self, at: Point, dipoles: Floats) -> Floats:
        x, y, k = dipoles[:, :, 0], dipoles[:, :, 1], at.paths.direction
        received, sent = x - k * np.vecdot(k, x)[..., None] - _FACING * cross(k, y)
        cycles: Floats = np.arctan2(np.vecdot(k, cross(sent, received)), np.vecdot(sent, received)) / (2 * np.pi)
        # One count of whole turns serves a link, or its integers would change.
        cycles += np.rint(at.state.carried[_TURNS][self._first_of_link] - cycles)
        cycles += np.rint(cycles[self._first_of_link] - cycles)
        return cycles
