"""One ordinary SMC run, for comparison. It is biased and has no error bar."""

from typing import NamedTuple, Unpack

from cpm_dask.errors import InputError, ModelError
from cpm_dask.numerics.random_streams import Purpose, stream
from cpm_dask.sampling.adaptation.tempering import adapt_target
from cpm_dask.sampling.adaptation.tuning import Tuner
from cpm_dask.sampling.smc.sweep import run_sweeps, summarise
from cpm_dask.sampling.spec import Spec
from cpm_dask.sampling.target import Target, require_target
from cpm_dask.settings import Options, Settings

_DEFAULT_PARTICLES = 10_000


class BiasedEstimate(NamedTuple):
    """The output of plain SMC. Its bias is of order 1 / N, and averaging runs does not cut it."""

    biased_estimate: dict[str, float]
    log_evidence: float
    unbiased: bool = False


def plain_smc(model: Target, **settings: Unpack[Options]) -> BiasedEstimate:
    """Adapt, then run Algorithm 2 once in this process, by default with 10,000 particles."""
    given = Settings.parse(settings)
    for name in ("method", "pimh_probability", "burn_in", "length", "lag", "max_steps"):
        if settings.get(name) is not None:
            raise InputError(f"{name} has no meaning for plain SMC, which runs no chains.")
    adapted = adapt_target(require_target(model), given)
    plan = Tuner(given, adapted.outline).first_plan()
    plan = plan.but(
        particles=given.particles or _DEFAULT_PARTICLES, final_moves=given.final_moves or 0
    )
    spec, rng = Spec(adapted, plan), stream(given.seed, Purpose.PLAIN_SMC)
    sweep = run_sweeps(rng, spec, 1)
    if not sweep.weights.any():
        raise ModelError("Every particle had a likelihood of zero. Use more particles.")
    layout = adapted.layout
    summary = summarise(rng, spec, sweep.particles, sweep.weights)[0]
    means = layout.centre + summary[: len(layout.names)]
    return BiasedEstimate(
        dict(zip(layout.names, means.tolist(), strict=True)), float(sweep.log_evidence[0])
    )
