"""A user's controller, in the place of ours."""

import numpy as np

from aff_onboard.arrays import Floats
from aff_onboard.control import Answer, Controller
from aff_onboard.estimate import Estimate
from aff_onboard.formation import Formation
from aff_onboard.own.parts import Part, Source


class OwnController:
    def __init__(self, formation: Formation, craft: str, source: Source) -> None:
        formation.index(craft)
        self.formation, self._craft = formation, craft
        self._part = Part("controller", source, formation, craft)
        # One that is built on the reference controller takes goals, as that does.
        self.reference = self._part.made if isinstance(self._part.made, Controller) else None

    def step(self, estimate: Estimate, own_aids: Floats | None) -> Answer:
        answer = self._part.step(estimate.time_ns, estimate, own_aids)
        if not isinstance(answer, Answer):
            cause = f"returned a {type(answer).__name__}: return `Answer(force_n, torque_n_m)`, or `Answer()` to coast"
            raise self._part.refusal(estimate.time_ns, cause)
        for key in ("force_n", "torque_n_m"):
            if not np.isfinite(vector := getattr(answer, key)).all():
                cause = (
                    f"gave {self._craft} the {key} {vector}; an estimate is NaN in mode `none`, and so is an absent aid"
                )
                raise self._part.refusal(estimate.time_ns, cause)
        return answer
