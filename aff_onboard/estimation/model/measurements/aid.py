"""What a star tracker and a gyro have in common: three rows for each craft that carries one."""

from collections.abc import Iterator, Set
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from aff_onboard.arrays import Floats, Mask
from aff_onboard.epoch import AID_WIDTHS, Epoch
from aff_onboard.estimation.model.declarations import Measurement, Point
from aff_onboard.estimation.model.geometry import Geometry
from aff_onboard.estimation.model.state import Bias
from aff_onboard.formation import Formation


class SensorErrors:
    """One kind of lasting error, with a block for each sensor. Those whose prior is zero have no state."""

    def __init__(self, biases: list[Bias]) -> None:
        self._names, self._none = [bias.name for bias in biases], np.zeros(len(biases[0].sigma))
        self._declared = {place: bias for place, bias in enumerate(biases) if bias.sigma.any()}
        self.biases = tuple(self._declared.values())
        self._own_rows = np.eye(len(biases)).repeat(3, axis=1)[..., None]  # (sensor, row, 1): 1 on its own three

    def values(self, at: Point) -> Floats:
        return np.array([at.state.biases.get(name, self._none) for name in self._names])

    def partials(self, matrices: Floats) -> dict[str, Floats]:
        """All the rows' by each sensor's error, given a matrix for its own three."""
        by_error = self._own_rows * matrices.reshape(-1, len(self._none))
        return {bias.name: by_error[place] for place, bias in self._declared.items()}


class Aid(Measurement):
    """Its `name` is its key in the formation file."""

    reading: ClassVar[str]  # its key in `Epoch.others`

    @classmethod
    def applies(cls, formation: Formation) -> bool:
        return bool(formation.crafts_with(cls.name))

    @classmethod
    def each(cls, formation: Formation) -> Iterator[tuple[str, str, Any]]:
        """Each sensor's craft, dotted key and table."""
        for name in (formation.names[craft] for craft in formation.crafts_with(cls.name)):
            yield name, f"craft.{name}.{cls.name}", getattr(formation.craft[name], cls.name)

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        self.crafts = np.array(geometry.formation.crafts_with(self.name))
        self._names, _, self.sensors = zip(*self.each(geometry.formation), strict=True)

    def declare(
        self, kind: str, sigma_key: str, size: int = 3, time_key: str = "", is_turn: bool = False
    ) -> SensorErrors:
        """A lasting error of each sensor, whose prior and correlation time are under these keys of its own."""
        errors = SensorErrors(
            [
                Bias(
                    " ".join(filter(None, (self.name, kind, name))),
                    np.full(size, getattr(sensor, sigma_key)),
                    getattr(sensor, time_key, None),
                    key=f"{key}.{sigma_key}",
                    is_turn=is_turn,
                )
                for name, key, sensor in self.each(self.geometry.formation)
            ]
        )
        self.biases += errors.biases
        return errors

    def readings(self, epoch: Epoch) -> Floats:
        """A row for each sensor, NaN where it gave none."""
        every_craft = epoch.others.get(self.reading)
        return (
            np.full((len(self.crafts), AID_WIDTHS[self.reading]), np.nan)
            if every_craft is None
            else every_craft.take(self.crafts, axis=0)
        )

    def sources(self, rows: Mask) -> list[tuple[str, str]]:
        faulty = np.asarray(rows.reshape(-1, 3).any(axis=1))
        return [(name, self.name.replace("_", " ")) for name, bad in zip(self._names, faulty, strict=True) if bad]

    def rows_of(self, crafts: Set[str]) -> Mask | bool:
        return np.repeat([name in crafts for name in self._names], 3)

    def without(self, epoch: Epoch, rows: Mask) -> Epoch:
        """A reading that is wrong about one axis is not trusted about the others."""
        if self.reading not in epoch.others:
            return epoch
        values = epoch.others[self.reading].copy()
        values[self.crafts[rows.reshape(-1, 3).any(axis=1)]] = np.nan
        return replace(epoch, others=epoch.others | {self.reading: values})
