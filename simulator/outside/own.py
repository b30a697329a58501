"""Outside dynamics as a user's Python object, in this process."""

from aff_onboard.messages import Message
from aff_onboard.own.parts import Part, Source
from simulator.scenario import Scenario


class OwnDynamics:
    def __init__(self, scenario: Scenario, source: Source) -> None:
        self._part = Part("dynamics", source, scenario)

    def step(self, request: Message) -> Message:
        reply: Message = self._part.step(request["time_ns"], request)
        return reply
