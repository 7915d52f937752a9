"""Everything about a run apart from its pairs, as the collector holds it and the store keeps it."""

from dataclasses import asdict, dataclass, field
from typing import Any

from cpm_dask.analysis.lane_rule import Roster
from cpm_dask.sampling.schedule import Layout, Outline, describe_choices
from cpm_dask.settings import Goal, Plan, Settings

#: A run passes through "adapting", "tuning" and "sampling" to one of these.
ENDINGS = ("finished", "cancelled", "failed")


@dataclass
class RunFacts:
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
    plan: Plan | None = None
    pair_seconds: float = 0.0
    roster: Roster = field(default_factory=Roster)
    layout: Layout | None = None
    outline: Outline | None = None

    @property
    def has_ended(self) -> bool:
        """Whether the run has stopped, for whatever reason."""
        return self.phase in ENDINGS

    @property
    def settings(self) -> dict[str, Any]:
        """Every setting as it was used; before tuning ends, as it was given."""
        if self.plan is None or self.outline is None:
            return asdict(self.requested)
        return describe_choices(self.plan, self.outline)

    def state_json(self) -> dict[str, Any]:
        """The facts as JSON values, apart from the adaptation's, which are large and fixed."""
        return {
            **{
                name: value
                for name, value in vars(self).items()
                if name not in ("layout", "outline")
            },
            "requested": asdict(self.requested),
            "goal": asdict(self.goal),
            "plan": self.plan and asdict(self.plan),
            "roster": self.roster.to_json(),
        }

    @classmethod
    def from_json(cls, state: dict[str, Any], adaptation: dict[str, Any] | None) -> "RunFacts":
        """The inverse of `state_json`, with the adaptation's layout and outline if it has ended."""
        parts: dict[str, Any] = {
            "requested": Settings(**state["requested"]),
            "goal": Goal(**state["goal"]),
            "plan": state["plan"] and Plan(**state["plan"]),
            "roster": Roster.from_json(state["roster"]),
            "layout": adaptation and Layout.from_json(adaptation["layout"]),
            "outline": adaptation and Outline.from_json(adaptation["outline"]),
        }
        return cls(**(state | parts))
