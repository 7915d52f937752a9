"""The JSON of a format-1 store, in the shape that later formats have."""

from typing import Any


def upgrade(state: dict[str, Any], adaptation: Any) -> tuple[dict[str, Any], Any]:
    """`state.json` and `adaptation.json`. Format 1 split the schedule between them."""
    state = dict(state)
    plan, pair_seconds = state.pop("plan"), state.pop("pair_seconds")
    if plan is None or adaptation is None:
        return state | {"schedule": plan}, None
    outline, factor = adaptation["outline"], plan["step_factor"]
    same = (
        "start_temperature",
        "temperatures",
        "adapt_particles",
        "adapt_ess",
        "adapt_correlation",
    )
    schedule = {name: outline[name] for name in same} | {
        "steps": [factor * steps for steps in outline["steps"]],
        "final_steps": factor * outline["final_steps"],
        "reweighting_gain": outline["climb"],
        "pair_seconds": pair_seconds,
    }
    return state | {"schedule": plan | schedule}, {"statistics": adaptation["layout"]}
