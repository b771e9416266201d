"""Two common test posteriors, written again in NumPyro."""

import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float


def eight_schools(effects: Float[Array, "schools"], errors: Float[Array, "schools"]) -> None:
    """Rubin's (1981) coaching experiments, with each school's effect as a standard score."""
    mean = numpyro.sample("mean", dist.Normal(0.0, 5.0))
    spread = numpyro.sample("spread", dist.HalfCauchy(5.0))
    with numpyro.plate("schools", len(effects)):
        scores = numpyro.sample("scores", dist.Normal(0.0, 1.0))
        numpyro.sample("effects", dist.Normal(mean + spread * scores, errors), obs=effects)


def logistic(x: Float[Array, "rows columns"], y: Float[Array, "rows"]) -> None:
    """A logistic regression with standard normal priors."""
    slopes = numpyro.sample("slopes", dist.Normal(0.0, 1.0).expand([x.shape[1]]).to_event(1))
    numpyro.sample("y", dist.Bernoulli(logits=x @ slopes), obs=y)
