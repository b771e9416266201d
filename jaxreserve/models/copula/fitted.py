"""What a fit of the copula model keeps, and stores."""

from dataclasses import dataclass, replace

import jax
import numpy as np

from jaxreserve.arrays import Tensor
from jaxreserve.model_parts.regression.severity import draws_with_means
from jaxreserve.model_parts.ultimates.hazard import Baseline
from jaxreserve.model_parts.ultimates.shares import ShareModel
from jaxreserve.models.copula.hurdle import Hurdle
from jaxreserve.models.copula.likelihood import Form, Parameters
from jaxreserve.records import stored_as
from samplers.distributions.families import SHAPES


@stored_as("copula fit")
@dataclass(frozen=True)
class Fitted:
    """All that a prediction needs. The pairs are plain tuples, since stored files hold them so.

    Attributes:
        form: What is fixed in the margins and the copula.
        hurdle: What is fixed in the chances of paying.
        shares: The paid-share model, or None where open claims are truncated.
        best: The mode or posterior mean: of the parameters, and of the hurdle's coefficients.
        draws: Draws of the same two, along a first axis.
        baseline: Draws of the hazard by which the time is counted, where the form has one.
    """

    form: Form
    hurdle: Hurdle
    shares: ShareModel | None
    best: tuple[Parameters, Tensor]
    draws: tuple[Parameters, Tensor]
    baseline: Baseline | None = None

    def with_means(self) -> "Fitted":
        """Keep the draws in which every margin has a safe mean."""
        best, _ = self.best
        drawn, _ = self.draws
        shapes = (np.asarray(parameters.margins)[..., -SHAPES:] for parameters in (best, drawn))
        kept = draws_with_means(self.form.families, *shapes)
        return replace(self, draws=jax.tree.map(lambda values: values[kept], self.draws))
