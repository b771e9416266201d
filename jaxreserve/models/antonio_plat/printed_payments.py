"""The printed form's payments: log-normal by plain likelihood, for each coverage and development period."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

from jaxreserve.arrays import Floats, Ints
from jaxreserve.model_parts.development.hazards import columns, entry
from jaxreserve.model_parts.development.inputs import Event
from jaxreserve.models.antonio_plat.cells import KINDS, PERIODS, Cells, Groups
from jaxreserve.models.antonio_plat.quantiles import SCORES, limited_means

MOST_STANDARD_ERRORS = 3  # at which the estimates' normal approximation is cut: uncut, a payment would have no mean
LEAST_SD = 1e-9  # of log payments, for a group whose payments are all equal


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LogNormalRule:
    """The part of the size model that is the same in every draw, inside the compiled simulator.

    Attributes:
        cells: Finds a payment's cell.
    """

    cells: Cells

    def draw(
        self, parameters: Float[Array, "draws cells 2"], event: Event, uniform: Float[Array, "lanes"]
    ) -> Float[Array, "lanes"]:
        """Draw the size of each lane's payment.

        Args:
            parameters: The mean and standard deviation of a log payment.
            event: Each lane's draw, claim, history and wait, and any floor that the amount must exceed.
            uniform: A random number for each lane, which is taken as the chance of a larger payment.

        Returns:
            The amounts, in the development's unit of money.
        """
        mean, sd = columns(entry(parameters, event.draw, self.cells.of_event(event)))
        if event.floor is not None:
            chance_above_floor = ndtr((mean - jnp.log(event.floor)) / sd)
            uniform = jnp.maximum(uniform * chance_above_floor, 1e-300)
        return jnp.exp(mean - sd * ndtri(uniform))


def _estimation_noise(group: Ints, draws: int, rng: np.random.Generator) -> Floats:
    """(2, draws, coverages, periods): standard errors to add, which the periods of one ``group`` share."""
    noise = rng.standard_normal((2, draws, *group.shape))
    from_last = group[:, -1:] - group
    shared = np.take_along_axis(noise, from_last[None, None], axis=-1)
    return np.clip(shared, -MOST_STANDARD_ERRORS, MOST_STANDARD_ERRORS)


class LogNormalPayments:
    """The fitted sizes of payments, as the simulator takes them.

    Attributes:
        rule: What the compiled simulator needs, whatever the draw.
        fitted: The mean of each of the book's payments, at the estimates.
    """

    def __init__(self, groups: Groups, draws: int, rng: np.random.Generator) -> None:
        """Estimate each group's log-normal, and draw parameters around the estimates.

        Args:
            groups: The book's payments, with all kinds together.
            draws: The number of draws of the parameters.
            rng: Their source.
        """
        logs = np.log(groups.amount)
        count = np.bincount(groups.group)
        mean = np.bincount(groups.group, logs) / count
        squares = np.bincount(groups.group, (logs - mean[groups.group]) ** 2)
        sd = np.sqrt(squares / count) + LEAST_SD
        self.rule = LogNormalRule(groups.cells)
        self.fitted = np.zeros(len(logs))
        for number, log_quantiles in enumerate(mean[:, None] + sd[:, None] * SCORES):
            members = groups.group == number
            self.fitted[members] = limited_means(log_quantiles, groups.room[members])

        group = groups.of_cell.reshape(-1, len(KINDS), PERIODS)[:, 0]
        mean_noise, sd_noise = _estimation_noise(group, draws, rng)
        means = mean[group] + mean_noise * sd[group] / np.sqrt(count[group])
        sds = sd[group] * np.exp(sd_noise / np.sqrt(2 * count[group]))
        self._draws = np.stack([means, sds], axis=-1)

    def parameters(self, numbers: Ints, out_of: int) -> Floats:
        """Pick the parameters, as (draws, cells, 2), for these draws of a simulation that has ``out_of`` in all."""
        picked = self._draws[numbers * len(self._draws) // out_of]
        by_kind = np.repeat(picked[:, :, None], len(KINDS), axis=2)
        return by_kind.reshape(len(numbers), -1, 2)
