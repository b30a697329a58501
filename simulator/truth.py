"""Where the craft really are."""

from dataclasses import dataclass
from typing import Any, Self

from aff_onboard.arrays import Floats
from aff_onboard.messages import BadPacket, Message, orbit_body, orbit_of, state_arrays


@dataclass(frozen=True, slots=True)
class Truth:
    """A row for each craft, in the frames and units of an `Estimate`. Rates are NaN where a source has none."""

    time_ns: int
    position_m: Floats
    velocity_m_s: Floats
    quaternion_xyzw: Floats
    angular_rate_rad_s: Floats
    clock_m: Floats
    orbit: Floats | None = (
        None  # with an [orbit] or satellites: a row of the first craft's position, and one of its velocity
    )

    def states(self, names: tuple[str, ...]) -> dict[str, dict[str, Any]]:
        columns = [getattr(self, key).tolist() for key in TRUTH_WIDTHS]
        return {name: dict(zip(TRUTH_WIDTHS, row, strict=True)) for name, *row in zip(names, *columns, strict=True)}

    def body(self, names: tuple[str, ...]) -> Message:
        return {"states": self.states(names), **orbit_body(self.orbit)}

    @classmethod
    def from_message(cls, names: tuple[str, ...], message: Message) -> Self:
        """Raises BadPacket."""
        try:
            states = state_arrays([message["states"][name] for name in names], TRUTH_WIDTHS)
            return cls(int(message["time_ns"]), **states, orbit=orbit_of(message))
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise BadPacket("malformed", f"not the truth of this formation: {error!r}") from None


TRUTH_WIDTHS = {"position_m": 3, "velocity_m_s": 3, "quaternion_xyzw": 4, "angular_rate_rad_s": 3, "clock_m": 0}
