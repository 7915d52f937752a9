"""The Feynman-Kac spec: everything from which any machine can run any pair."""

from functools import cached_property
from typing import Any

import numpy as np

from cpm_dask.sampling.adaptation.tempering import Adapted, with_step_factor
from cpm_dask.sampling.schedule import describe_choices
from cpm_dask.sampling.smc.summaries import Summariser
from cpm_dask.settings import Plan


class Spec:
    """A model with its frozen schedule and settings. `cpm_dask.adapt` makes one."""

    def __init__(self, adapted: Adapted, plan: Plan) -> None:
        self.plan = plan
        self.adapted = with_step_factor(adapted, plan.step_factor)
        self.target = adapted.target
        self.stages = self.adapted.stages
        self.summariser = Summariser.of(adapted.layout)
        #: α_s − α_{s−1}, up to temperature 1.
        self.increments = np.diff([adapted.start.temperature, *self.temperatures, 1.0])
        self.is_systematic = plan.resampling == "systematic"

    @property
    def temperatures(self) -> tuple[float, ...]:
        """α₁ … α_S, all below 1."""
        return tuple(stage.temperature for stage in self.stages)

    @cached_property
    def steps(self) -> tuple[int, ...]:
        """m₁ … m_S: the inner steps at each temperature."""
        return tuple(stage.steps for stage in self.stages)

    @property
    def settings(self) -> dict[str, Any]:
        """Every setting, given or tuned."""
        return describe_choices(self.plan, self.adapted.outline)

    def __repr__(self) -> str:
        plan = self.plan
        return (
            f"Spec({len(self.stages)} temperatures, particles={plan.particles}, "
            f"burn_in={plan.burn_in}, length={plan.length}, lag={plan.lag}, seed={plan.seed})"
        )
