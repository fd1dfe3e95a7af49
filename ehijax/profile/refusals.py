"""The options that do not combine, each with its reason. All others do."""

from typing import Any

from ehijax.core.host import tracing
from ehijax.errors import InputError
from ehijax.likelihood.model import Likelihood
from ehijax.profile.nulls import Against

_REASONS = {
    ("toys", "telescope"): "a telescope has a limit and no likelihood, so toys cannot be drawn from"
    " it; remove it from against, or remove calibrate",
    ("several_limits", "ratio"): "in a family, several limits combine only as caps on the signal,"
    ' which a likelihood ratio is not; give method="cls" or "poisson"',
    ("toys", "caps"): "a limit by gaps or by counts is no likelihood, so toys cannot be drawn from"
    ' it; give method="likelihood-ratio", remove against or calibrate, or test the experiments'
    " together by compatibility",
    ("toys", "traced"): "toys cannot be drawn under jit, vmap or grad, as a count of them has no"
    " derivative; call this outside them",
    ("simultaneous", "family"): "a simultaneous band takes its level from one sharp step, which is"
    " no halo of a family; remove the family",
    (
        "multistart",
        "shells",
    ): 'method="multistart" fits the steps of the paper; for shells remove it',
    ("multistart", "family"): 'method="multistart" fits any halo; with a family remove it',
    ("multistart", "toys"): "toys need certified minima, and so are fitted by exchange; remove"
    ' method="multistart"',
    ("cross_section", "any_halo"): "a cross section needs a density; give the likelihood a family,"
    " such as HaloFamily(StandardHalo())",
    ("fast_share", "any_halo"): "the fast share needs a density; give the likelihood"
    " family=HaloFamily(rho=0.3)",
    ("needed_speed", "cross_section"): "the needed speed and a known cross section are two"
    ' conditions, and a fit holds one; remove one, or take the band of quantity="faster"',
    ("least_share", "traced"): "the least share is a search on known numbers; remove cross_section,"
    " or call this outside jit, vmap and grad",
    ("needed_speed", "traced"): "the needed speed is bracketed on known numbers; call this outside"
    " jit, vmap and grad",
}


def require_combinable(
    likelihood: Likelihood, against: Against | None = None, **options: Any
) -> None:
    """Refuse any two of these that do not combine. An option counts if its value is true."""
    options |= {"family": likelihood.family is not None, "any_halo": likelihood.family is None}
    options |= {"shells": likelihood.basis.modulates, "traced": tracing()}
    options["telescope"] = against and against.has_telescope
    options["caps"] = against and against.capped
    for pair, reason in _REASONS.items():
        if all(options.get(name) for name in pair):
            raise InputError(reason)
