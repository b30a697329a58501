"""What a star tracker and a gyro have in common: three rows for each craft that carries one."""

from collections.abc import Set
from dataclasses import replace
from typing import ClassVar

import numpy as np

from aff_onboard.arrays import Floats, Mask
from aff_onboard.epoch import AID_WIDTHS, Epoch
from aff_onboard.estimation.model.declarations import Measurement, Point
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.state import Bias
from aff_onboard.formation import Formation

_NO_BIAS = np.zeros(3)


class Aid(Measurement):
    """Its `name` is its key in the formation file."""

    reading: ClassVar[str]  # its key in `Epoch.others`

    @classmethod
    def applies(cls, formation: Formation) -> bool:
        return bool(formation.crafts_with(cls.name))

    def __init__(self, geometry: Geometry, bias_key: str) -> None:
        """`bias_key` is the sensor's own key for the prior on its three lasting errors."""
        super().__init__(geometry)
        formation = geometry.formation
        self.crafts = np.array(formation.crafts_with(self.name))
        self._names = [formation.names[craft] for craft in self.crafts]
        self.sensors = [getattr(formation.craft[name], self.name) for name in self._names]
        self._bias_names = [f"{self.name} {name}" for name in self._names]
        # (sensor, row, axis of its bias): 1 on the sensor's own three rows.
        self._own_rows = np.eye(len(self.crafts)).repeat(3, axis=1)[..., None].repeat(3, axis=2)
        self._bias_of = {
            place: Bias(self._bias_names[place], np.full(3, sigma), key=f"craft.{name}.{self.name}.{bias_key}")
            for place, (name, sensor) in enumerate(zip(self._names, self.sensors, strict=True))
            if (sigma := getattr(sensor, bias_key))
        }
        self.biases = tuple(self._bias_of.values())

    def readings(self, epoch: Epoch) -> Floats:
        """A row for each sensor, NaN where it gave none."""
        every_craft = epoch.others.get(self.reading)
        return (
            np.full((len(self.crafts), AID_WIDTHS[self.reading]), np.nan)
            if every_craft is None
            else every_craft.take(self.crafts, axis=0)
        )

    def bias_values(self, at: Point) -> Floats:
        return np.array([at.state.biases.get(name, _NO_BIAS) for name in self._bias_names])

    def by_biases(self, matrices: Floats) -> dict[str, Floats]:
        """All the rows' partials by each sensor's bias, given a 3 × 3 matrix for its own rows."""
        by_bias = self._own_rows * matrices.reshape(-1, 3)
        return {bias.name: by_bias[place] for place, bias in self._bias_of.items()}

    def sources(self, rows: Mask) -> list[tuple[str, str]]:
        faulty = np.asarray(rows.reshape(-1, 3).any(axis=1))
        return [(name, self.name.replace("_", " ")) for name, bad in zip(self._names, faulty, strict=True) if bad]

    def rows_of(self, crafts: Set[str]) -> Mask | bool:
        return np.repeat([name in crafts for name in self._names], 3)

    def without(self, epoch: Epoch, rows: Mask) -> Epoch:
        """A reading that is wrong about one axis is not trusted about the others."""
        values = epoch.others[self.reading].copy()
        values[self.crafts[rows.reshape(-1, 3).any(axis=1)]] = np.nan
        return replace(epoch, others=epoch.others | {self.reading: values})
