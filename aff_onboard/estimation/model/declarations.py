"""How a kind of measurement, or a term in one, is declared. docs/architecture.md has a worked example."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.epoch import Epoch
from aff_onboard.estimation.model.geometry import Geometry, Paths
from aff_onboard.estimation.model.kinematics import Kinematics
from aff_onboard.estimation.model.state import Bias, Columns, State
from aff_onboard.formation import Formation

RANGE, PHASE = "range", "phase"


@dataclass(slots=True)
class Point:
    """Where the model is linearised."""

    epoch: Epoch
    sigma_m: Floats  # a row for its ranges and one for its phases, as the estimator weighs them
    state: State
    paths: Paths  # between the antennas, at the state
    previous: Kinematics  # at the epoch before


@dataclass(slots=True)
class Effect:
    """What a term adds to each row of a measurement."""

    value: Floats | float = 0.0
    partials: dict[str, Floats] = field(default_factory=dict)  # by block
    sigma: Floats | None = None  # of what the value leaves out
    shared: dict[str, Floats] = field(default_factory=dict)  # as in Rows


@dataclass(slots=True)
class Rows:
    """Linearised equations: residual = Σ partials[block] @ step[block] + shared noise + white noise of `sigma`."""

    residual: Floats  # measured less modelled; NaN where nothing was measured
    partials: dict[str, Floats]
    sigma: Floats
    # Partials by named errors of this epoch alone, each of unit variance, which several rows or kinds may share.
    shared: dict[str, Floats] = field(default_factory=dict)

    def including(self, effect: Effect) -> "Rows":
        partials = self.partials | effect.partials
        for name in self.partials.keys() & effect.partials.keys():
            partials[name] = self.partials[name] + effect.partials[name]
        sigma = self.sigma if effect.sigma is None else np.hypot(self.sigma, effect.sigma)
        return Rows(self.residual - effect.value, partials, sigma, self.shared | effect.shared)


def design_matrix(groups: Mapping[str, Rows], rows: Columns, columns: Columns, shape: tuple[int, int]) -> Floats:
    """Every group's partials in their rows and columns, with the residuals as the last column."""
    design = np.zeros(shape)
    for name, group in groups.items():
        own = design[rows[name]]
        for block, partials in (*group.partials.items(), *group.shared.items()):
            own[:, columns[block]] = partials
        own[:, -1] = group.residual
    return design


class Declaration:
    """What measurements and terms have in common: each is made once for a formation, and may bring states."""

    biases: tuple[Bias, ...] = ()

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry

    @classmethod
    def applies(cls, formation: Formation) -> bool:
        """A declaration that does not apply is never made, and so costs nothing."""
        return True


class Measurement(Declaration, ABC):
    name: ClassVar[str]

    @abstractmethod
    def linearise(self, at: Point) -> Rows:
        """The same rows at every epoch. Partials and sigmas are needed even where nothing was measured, since a
        covariance analysis has no data.
        """


class Term(Declaration, ABC):
    affects: ClassVar[tuple[str, ...]]  # the measurements that hold it

    @abstractmethod
    def effect(self, at: Point) -> Effect | None:
        """None where it has none at this epoch."""

    def uncorrected_sigma_m(self, epoch: Epoch) -> Floats | float:
        """Its size in each range, for a cold start, which corrects nothing and estimates no bias."""
        return 0.0

    def tilt(self, start: Kinematics, end: Kinematics) -> dict[str, Floats]:
        """For biases that are part of the distance itself: how their partials change from one pose to another."""
        return {}

    def carried(self, at: Point | None) -> dict[str, Floats]:
        """What to remember of an epoch in `State.carried`; given None, what to begin with."""
        return {}
