"""Everything about a run apart from its pairs, as the collector holds it and the store keeps it."""

from dataclasses import asdict, dataclass, field
from typing import Any

from cpm_dask.analysis.lane_rule import Roster
from cpm_dask.settings import Goal, Settings
from cpm_dask.smc.schedule import Schedule
from cpm_dask.smc.statistics import Statistics

#: A run passes through "adapting", "tuning" and "sampling" to one of these.
ENDINGS = ("finished", "cancelled", "failed")


@dataclass
class RunState:
    """One run."""

    name: str
    #: Identifies the store, so that a worker can tell it from another at the same path.
    nonce: str
    created: str
    versions: dict[str, str]
    #: `Target.describe`.
    model: dict[str, Any]
    requested: Settings
    #: A budget here is the total on the run's clock, which stands still until a resume.
    goal: Goal
    phase: str = "adapting"
    elapsed: float = 0.0
    error: str | None = None
    schedule: Schedule | None = None
    roster: Roster = field(default_factory=Roster)
    statistics: Statistics | None = None
    #: The adaptation's latest, which stand in until a pair has finished.
    provisional: dict[str, dict[str, float]] | None = None

    @property
    def has_ended(self) -> bool:
        """Whether the run has stopped, for whatever reason."""
        return self.phase in ENDINGS

    @property
    def has_fits(self) -> bool:
        """Whether it is a run of many models. Each then has a state of its own."""
        return self.model.get("kind") == "fits"

    @property
    def has_graph(self) -> bool:
        """Whether it estimates every edge of a graph."""
        return "nodes" in self.model and not (self.statistics and self.statistics.whole)

    @property
    def settings(self) -> dict[str, Any]:
        """Every setting as it was used; before tuning ends, as it was given."""
        return self.schedule.settings if self.schedule else asdict(self.requested)

    @property
    def pair_seconds(self) -> float:
        """The expected seconds of a pair; 0 before tuning ends."""
        return self.schedule.pair_seconds if self.schedule else 0.0

    def state_json(self) -> dict[str, Any]:
        """The state as JSON values, without the statistics, which are large and never change."""
        return {name: value for name, value in vars(self).items() if name != "statistics"} | {
            "requested": asdict(self.requested),
            "goal": asdict(self.goal),
            "schedule": self.schedule and dict(vars(self.schedule)),
            "roster": self.roster.to_json(),
        }

    @classmethod
    def from_json(cls, state: dict[str, Any], adaptation: dict[str, Any] | None) -> "RunState":
        """The inverse of `state_json`, with the adaptation's statistics if it has ended."""
        parts: dict[str, Any] = {
            "requested": Settings(**state["requested"]),
            "goal": Goal(**state["goal"]),
            "schedule": state["schedule"] and Schedule.from_json(state["schedule"]),
            "roster": Roster.from_json(state["roster"]),
            "statistics": adaptation and Statistics.from_json(adaptation["statistics"]),
        }
        return cls(**(state | parts))
