"""How a kind of measurement, a term in one, or a force is declared. docs/architecture.md has a worked example."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from aff_onboard.arrays import Floats, Mask
from aff_onboard.epoch import Epoch
from aff_onboard.estimation.model.geometry import Geometry, Paths
from aff_onboard.estimation.model.hypothesis import Hypothesis
from aff_onboard.estimation.model.kinematics import Kinematics
from aff_onboard.estimation.model.state import Bias, Columns, Drift, State
from aff_onboard.formation import Formation

RANGE, PHASE = "range", "phase"


@dataclass(slots=True)
class Transition:
    """How one epoch leads to the next."""

    dt_s: float
    acceleration: Floats  # for each free coordinate: the sigma of its rate's change over one second
    fresh: Mask | None = None  # the free coordinates that start anew, with no tie to the past
    frame_rad_s2: float = 0.0  # the sigma of the array frame's own angular acceleration about x
    manoeuvring: bool = False  # the craft have left the model, so `acceleration` is wider than the file's
    speed_m_s: Floats | None = None  # for each craft that starts anew, the most that it is known to have


@dataclass(slots=True)
class Point:
    """Where the model is linearised."""

    epoch: Epoch
    sigma_m: Floats  # a row for its ranges and one for its phases, as the estimator weighs them
    state: State
    paths: Paths  # between the antennas, at the state
    apparent_m: Floats  # each path's length plus the receiver's clock less the transmitter's (Eq. 14)
    previous: Kinematics  # at the epoch before
    transition: Transition | None  # from there; None where epochs are not tied together


@dataclass(slots=True)
class Effect:
    """What a term adds to each row of a measurement."""

    value: Floats | float = 0.0
    partials: dict[str, Floats] = field(default_factory=dict)  # by block
    sigma: Floats | None = None  # of what the value leaves out
    shared: dict[str, Floats] = field(default_factory=dict)  # as in Rows

    def negated(self) -> "Effect":
        return Effect(
            -self.value, {name: -partials for name, partials in self.partials.items()}, self.sigma, self.shared
        )


@dataclass(slots=True)
class Push:
    """What a force adds over a step to each free coordinate, beyond the mean rate's share; and to its rate."""

    on_pose: Effect
    on_rate: Effect


@dataclass(slots=True)
class Rows:
    """Linearised equations: residual = Σ partials[block] @ step[block] + shared noise + white noise of `sigma`."""

    residual: Floats  # measured less modelled; NaN where nothing was measured
    partials: dict[str, Floats]
    sigma: Floats
    # Partials by named errors of this epoch alone, each of unit variance, which several rows or kinds may share.
    shared: dict[str, Floats] = field(default_factory=dict)

    def including(self, effect: Effect) -> "Rows":
        partials = self.partials.copy()
        for name, more in effect.partials.items():
            partials[name] = partials[name] + more if name in partials else more
        sigma = self.sigma if effect.sigma is None else np.hypot(self.sigma, effect.sigma)
        return Rows(self.residual - effect.value, partials, sigma, self.shared | effect.shared)

    def replaced(self, chosen: Mask, other: "Rows") -> "Rows":
        """With the chosen rows taken from the other."""

        def merged(ours: dict[str, Floats], theirs: dict[str, Floats]) -> dict[str, Floats]:
            return {n: np.where(chosen[:, None], theirs.get(n, 0.0), ours.get(n, 0.0)) for n in ours | theirs}

        residual, sigma = np.where(chosen, other.residual, self.residual), np.where(chosen, other.sigma, self.sigma)
        return Rows(residual, merged(self.partials, other.partials), sigma, merged(self.shared, other.shared))


def design_matrix(groups: Mapping[str, Rows], rows: Columns, columns: Columns, shape: tuple[int, int]) -> Floats:
    """Every group's partials in their rows and columns, with the residuals as the last column."""
    design = np.zeros(shape, order="F")  # as LAPACK takes it
    for name, group in groups.items():
        own = design[rows[name]]
        for block, partials in (group.partials | group.shared if group.shared else group.partials).items():
            own[:, columns[block]] = partials
        own[:, -1] = group.residual
    return design


class Declaration:
    """What measurements, terms and forces have in common: each is made once for a formation, and may bring states."""

    biases: tuple[Bias, ...] = ()

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry

    @classmethod
    def applies(cls, formation: Formation) -> bool:
        """A declaration that does not apply is never made, and so costs nothing."""
        return True

    @classmethod
    def hypotheses(cls, formation: Formation) -> Iterable[Hypothesis]:
        """What this formation might have denied about it, whether or not it applies."""
        return ()

    def carried(self, at: Point | None) -> dict[str, Floats]:
        """What to remember of an epoch in `State.carried`; given None, what to begin with."""
        return {}

    def carried_on(self, epoch: Epoch, before: State) -> dict[str, Floats]:
        """What of that changes on the way to this epoch."""
        return {}

    def propagation(self, epoch: Epoch, before: State, carried: dict[str, Floats]) -> dict[str, Drift]:
        """The time update of its biases that have dynamics of their own, given what the epoch's state carries."""
        return {}

    def random_walk(self, epoch: Epoch, previous: Kinematics, transition: Transition) -> dict[str, Floats]:
        """For each of its biases that `walks`, the sigma of its change on the way to this epoch."""
        return {}


class Measurement(Declaration, ABC):
    name: ClassVar[str]

    @abstractmethod
    def linearise(self, at: Point) -> Rows:
        """The same rows at every epoch. Partials and sigmas are needed even where nothing was measured, since a
        covariance analysis has no data.
        """

    def sources(self, rows: Mask) -> list[tuple[str, str]]:
        """The craft, if any, and the name of whatever measured these rows."""
        return [("", f"{self.name} {row + 1}") for row in np.flatnonzero(rows)]

    def rows_of(self, crafts: Set[str]) -> Mask | bool:
        """The rows that these craft's own sensors gave."""
        return False

    def without(self, epoch: Epoch, rows: Mask) -> Epoch:
        return replace(epoch, others=epoch.others | {self.name: np.where(rows, np.nan, epoch.others[self.name])})


class Force(Declaration, ABC):
    def acts(self, epoch: Epoch) -> bool:
        """False where the epoch alone shows that there is no push, which saves linearising for one."""
        return True

    @abstractmethod
    def push(self, at: Point, dt_s: float) -> Push | None:
        """From the epoch before to this one, if it `acts`; None where there is none."""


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
