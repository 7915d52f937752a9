"""Every number that is frozen before the first counted pair.

The scheduler and `load` read these without the model, so nothing here needs a compiler.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

from cpm_dask.settings import Settings


@dataclass(frozen=True)
class Schedule:
    """Each field of `Settings`, given or tuned, and then what the adaptation found."""

    seed: int
    method: str
    particles: int  # N
    pimh_probability: float  # ρ
    burn_in: int  # k
    length: int  # l
    lag: int  # L
    resampling: str
    resample_threshold: float  # γ
    final_moves: int
    max_steps: int
    adapt_particles: int  # N₀
    adapt_ess: float  # γ₀
    adapt_correlation: float  # ζ₀
    draws_mb: int = 0
    var_names: tuple[str, ...] | None = None

    start_temperature: float = 0.0  # α₀
    temperatures: tuple[float, ...] = ()  # α₁ … α_S, all below 1
    steps: tuple[int, ...] = ()  # m₁ … m_S
    #: The steps that decorrelate the particles at α = 1.
    final_steps: int = 1
    #: By how much a direct coupling is thinned. The two fields above include it.
    step_factor: int = 1
    #: The law that sweeps start from: "prior" or "fitted".
    reference: str = "prior"
    #: Sweeps in one proposal of a pooled pair; 0 for a pair that averages along its chain.
    pool_size: int = 0
    #: Σ α_s × the rise of the mean log-likelihood that reweighting to α_s brings.
    reweighting_gain: float = 0.0
    #: The expected seconds of a pair. It is measured, so only a budget's tuning may depend on it.
    pair_seconds: float = 0.0
    #: The pairs that a goal of precision needs.
    pairs: int | None = None
    #: Each pair with an index below `pairs_with_points` keeps up to `points` thinned particles.
    pairs_with_points: int = 0
    points: int = 0
    #: P, the long runs of a pair; 0 for none. A step of theirs is a block of `final_steps`.
    runs: int = 0
    #: False where no bridge could tame the weights, and the runs start from the warm-up's draws.
    is_corrected: bool = True
    #: Whether q fits so poorly that tame weights alone prove nothing.
    needs_mixing: bool = False
    #: Whether the runs take Metropolis steps for want of the user's gradient.
    lacks_gradient: bool = False
    #: For the heaviest shares of the warm-up's draws: (share, q's chance of drawing there).
    reach: tuple[tuple[float, float], ...] = ()
    #: Why these sweeps give no evidence, if they give none.
    no_evidence: str | None = None
    #: The adaptation's reasons for a warning, as (kind, message). `analysis.advice` has the kinds.
    doubts: tuple[tuple[str, str], ...] = ()
    #: What it found that casts no doubt on the estimates.
    notices: tuple[str, ...] = ()

    def unreached_mass(self, draws: float) -> float:
        """The share of the posterior that so many draws from q would visit under three times."""
        return max((share for share, chance in self.reach if chance * draws < 3), default=0.0)

    def but(self, **changes: Any) -> "Schedule":
        """A copy with some fields changed."""
        return replace(self, **changes)

    def with_more_steps(self, factor: int) -> "Schedule":
        """A copy with every step count multiplied."""
        return self.but(
            steps=tuple(factor * steps for steps in self.steps),
            final_steps=factor * self.final_steps,
            step_factor=factor * self.step_factor,
        )

    @property
    def settings(self) -> dict[str, Any]:
        """Every setting as it was used, by its public name."""
        names = [*(field.name for field in fields(Settings)), "step_factor", "pool_size"]
        runs = {"runs": self.runs, "run_length": (self.length + 1) * self.final_steps}
        return {name: getattr(self, name) for name in names} | (runs if self.runs else {})

    @property
    def moves_per_step(self) -> int:
        """Inner moves of single particles in one outer step of one chain."""
        if self.method != "particle":
            return self.final_steps
        if self.runs:
            return self.runs * self.final_steps
        return self.particles * (1 + sum(self.steps) + self.final_moves)

    def evidence_shortfall(self, drift: float) -> float:
        """Roughly how far log Z falls short, for sweeps with this drift. Past 1, distrust them.

        N particles in equilibrium drift a little too. Where the evidence was known, the shortfall
        was a tenth to a third of the drift beyond that.
        """
        return 0.2 * (drift - self.reweighting_gain * (0.02 + 2 / self.particles))

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Schedule":
        """The inverse of `dataclasses.asdict`."""

        def frozen(value: Any) -> Any:
            return tuple(map(frozen, value)) if isinstance(value, list) else value

        return cls(**{name: frozen(value) for name, value in data.items()})
