"""The over-dispersed Poisson bootstrap of England and Verrall (2002), with gamma process error."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array
from numpy.typing import NDArray

from jaxreserve.arrays import Floats
from jaxreserve.chain_ladder.factors import Ladder
from jaxreserve.chain_ladder.variance import pearson
from jaxreserve.fitting.aggregates import Outcomes
from jaxreserve.models.baselines.triangle_model import TriangleModel
from samplers.distributions import streams
from samplers.distributions.gamma import gamma
from samplers.programs import bucket, compiled, cores, in_threads

PADDED_SIZES = (16, 48, 128)  # of origins and steps, so that nearby valuation dates share a program
CELLS_PER_CHUNK = 2**19
BLOCK = 16  # cells whose process error is drawn together


class Bootstrap(NamedTuple):
    """Arrays of (steps, origins), padded. Step ``k`` holds the increment that ends at age ``k``."""

    fitted: Any  # zero where unobserved
    observed: Any
    paired: Any  # the age before was observed too
    ahead: Any
    cell: Any  # where a payment to come is added up
    occurred: Any  # (origins,)
    base: Any  # (steps,) the factor used
    estimated: Any  # (steps,) the volume-weighted factor, from which the bootstrap's deviates
    residuals: Any
    scale: Any
    counts: Any  # of steps, cells and residuals


def _chunk(draws: int, seed: Array, data: Bootstrap) -> Array:
    """Payments to come, as (cells, draws)."""
    resample_key, process_key = streams.split(random.wrap_key_data(seed, impl="threefry2x32"))
    origins, (steps, cells, residuals) = len(data.occurred), data.counts

    def develop(step: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        cumulative, net, gross = carry
        fitted, observed, paired, ahead = (
            x[step, :, None] for x in (data.fitted, data.observed, data.paired, data.ahead)
        )
        picks = (streams.uniform(streams.fold_in(resample_key, step), (origins, draws)) * residuals).astype(jnp.int32)
        increment = lax.optimization_barrier(fitted + jnp.sqrt(jnp.abs(fitted)) * data.residuals[picks])
        before, added = jnp.sum(cumulative * paired, axis=0), jnp.sum(increment * paired, axis=0)
        deviation = jnp.where(before > 0, 1 + added / jnp.where(before > 0, before, 1) - data.estimated[step], 0)
        expected = lax.optimization_barrier(cumulative * (data.base[step] + deviation - 1) * ahead)
        owed, cell = expected * data.occurred[:, None], data.cell[step]
        return cumulative + increment * observed + expected, net.at[cell].add(owed), gross.at[cell].add(jnp.abs(owed))

    nothing = jnp.zeros((data.cell.size, draws))
    _, net, gross = lax.fori_loop(0, steps, develop, (nothing[:origins], nothing, nothing))

    def add_process_error(block: Array, net: Array) -> Array:
        """Gammas of one scale add up to a gamma, so cells of one year and period share a draw."""
        mean, size = (lax.dynamic_slice_in_dim(x, block * BLOCK, BLOCK) for x in (net, gross))
        error = gamma(streams.fold_in(process_key, block), size / data.scale) * data.scale - size
        return lax.dynamic_update_slice_in_dim(net, mean + jnp.sign(mean) * error, block * BLOCK, 0)

    return lax.fori_loop(0, jnp.where(data.scale > 0, -(-cells // BLOCK), 0), add_process_error, net)


class OverdispersedPoisson(TriangleModel):
    """The bootstrap of chain ladder. Keywords are those of an ``[odp]`` section."""

    name = "odp"

    def _process_variance(self, ladder: Ladder) -> float:
        return pearson(ladder)[2] * float(np.abs(ladder.future).sum())

    def _draw(self, ladder: Ladder, year: NDArray[np.int64], draws: int, rng: np.random.Generator) -> Outcomes:
        fitted, residuals, scale = pearson(ladder)
        origins, steps = len(year), len(ladder.factors) + 1
        places, cell = np.unique((year[:, None] * steps + ladder.period)[ladder.ahead], return_inverse=True)
        cells = np.zeros(ladder.ahead.shape, np.int32)
        cells[ladder.ahead] = cell
        rows, columns = (next((s for s in PADDED_SIZES if s >= size), bucket(size)) for size in (origins, steps))

        def by_step(values: NDArray[Any], first: int) -> NDArray[Any]:
            return np.pad(values, ((0, rows - origins), (first, columns - first - values.shape[1]))).T.copy()

        def along(values: Floats, size: int, first: int = 0) -> Floats:
            return np.pad(values, (first, size - first - len(values)))

        data = Bootstrap(
            by_step(fitted, 0),
            by_step(np.isfinite(ladder.cumulative), 0),
            by_step(ladder.pairs, 1),
            by_step(ladder.ahead, 1),
            by_step(cells, 1),
            along(ladder.occurred, rows),
            along(ladder.factors, columns, 1),
            along(ladder.estimated, columns, 1),
            along(residuals, rows * columns),
            np.float64(scale),
            np.array([steps, len(places), len(residuals)], np.int32),
        )
        chunk = int(np.clip(2 ** int(np.log2(max(CELLS_PER_CHUNK / (rows * columns), 1))), 8, 512))
        seeds = rng.integers(2**32, size=(-(-draws // chunk), 2), dtype=np.uint32)
        with jax.enable_x64():
            data = jax.device_put(data)
            program, _ = compiled(_chunk, (chunk,), seeds[0], data)
        parts = in_threads(lambda seed: np.asarray(program(seed, data))[: len(places)].copy(), seeds, cores())
        payments = np.concatenate(list(parts), axis=1)[:, :draws].T
        return Outcomes(payments, np.arange(len(places)), *np.divmod(places, steps), np.ones(len(places)))
