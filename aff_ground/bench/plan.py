"""How a scenario is to be flown live, and on which ports."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from aff_ground.bench.processes import free_endpoints
from aff_ground.offline.loop import controlled
from aff_onboard.errors import InputError
from aff_onboard.formation import ROLES
from simulator.scenario import Scenario


@dataclass(frozen=True, slots=True)
class Plan:
    speed: float
    estimator: str = "coupled"
    out: Path | None = None
    lockstep: bool = False
    paused: bool = False
    own_endpoints: bool = False
    external_receivers: Sequence[str] = ()
    external_filters: Sequence[str] = ()
    keys: Path | None = None
    insecure: bool = False
    covariance: bool = False
    external_controllers: Sequence[str] = ()
    controller: str | None = None  # MODULE:NAME, as an estimator may be
    dynamics: str | None = None

    @property
    def security(self) -> list[str]:
        """The flags that every child needs."""
        return [*(("--keys", str(self.keys)) if self.keys else ()), *["--insecure"] * self.insecure]


def with_endpoints(scenario: Scenario, plan: Plan) -> Scenario:
    """Free loopback ports everywhere; or, where others must find the processes, only where the file gives none."""
    formation = scenario.formation
    for name in plan.external_receivers:
        formation.endpoint(name, "observations")
    for name in plan.external_filters:
        formation.endpoint(name, "estimates")
    for name in plan.external_controllers:
        formation.endpoint(name, "actuators")
        if not scenario.takes_commands:
            raise InputError('--external-controller: nothing can push a scripted craft; set dynamics = "rigid"')
    places = [
        "simulator.truth",
        "simulator.commands",
        *(f"craft.{n}.{role}" for n in formation.names for role in ROLES),
        *(f"craft.{n}.{role}" for n in controlled(scenario, plan.controller) for role in ("actuators", "goals")),
    ]
    shared = plan.own_endpoints or plan.external_receivers or plan.external_filters or plan.external_controllers
    given = formation.endpoints() if shared else {}
    table = formation.model_dump()
    for place, free in zip(places, free_endpoints(len(places)), strict=True):
        section, _, role = place.rpartition(".")
        owner = table["simulator"] if section == "simulator" else table["craft"][section.removeprefix("craft.")]
        owner[role] = given.get(place, free)
    return scenario.changed({"formation": table})
