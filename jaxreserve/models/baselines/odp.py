"""The over-dispersed Poisson bootstrap of England and Verrall (2002), with gamma process error.

Payments to come are added up in *cells*, one for each origin year and future period.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxreserve.arrays import Floats, Ints, Tensor
from jaxreserve.chain_ladder.factors import Ladder
from jaxreserve.chain_ladder.variance import pearson
from jaxreserve.fitting.aggregates import Outcomes
from jaxreserve.models.baselines.triangle_model import TriangleModel
from samplers.distributions import streams
from samplers.distributions.gamma import gamma
from samplers.kernel import Key
from samplers.programs import bucket, compiled, cores, in_threads

PADDED_SIZES = (16, 48, 128)  # of origins and ages, so that nearby valuation dates share a program
ENTRIES_PER_CHUNK = 2**19  # of the padded triangle, over all of a chunk's draws
FEWEST_DRAWS_PER_CHUNK = 8
MOST_DRAWS_PER_CHUNK = 512
BLOCK = 16  # cells whose process error is drawn together


class _Bootstrap(NamedTuple):
    """A ladder, padded with zeros for the program. Age ``k`` holds the increment, or factor, that ends at that age."""

    fitted: Float[Tensor, "ages origins"]  # zero where unobserved
    observed: Bool[Tensor, "ages origins"]
    paired: Bool[Tensor, "ages origins"]  # the age before was observed too
    ahead: Bool[Tensor, "ages origins"]
    cell: Int[Tensor, "ages origins"]  # where a payment to come is added up
    occurred: Float[Tensor, "origins"]  # the share of the reserve that is for claims which have occurred
    used_factor: Float[Tensor, "ages"]
    estimated_factor: Float[Tensor, "ages"]  # the volume-weighted one, from which the bootstrap's deviates
    residuals: Float[Tensor, "ages*origins"]
    scale: Float[Tensor, ""]  # an increment's variance over its mean
    age_count: Int[Tensor, ""]  # these three leave out the padding
    cell_count: Int[Tensor, ""]
    residual_count: Int[Tensor, ""]


class _Projection(NamedTuple):
    """Resampled triangles, developed up to some age."""

    cumulative: Float[Array, "origins draws"]
    net: Float[Array, "cells draws"]  # the expected payments to come
    gross: Float[Array, "cells draws"]  # the sum of their sizes, in which negative ones count too


def _resample_and_project(key: Key, data: _Bootstrap, draws: int) -> _Projection:
    """Age by age, resample the observed increments, estimate the factor again, and project with it."""
    origins = len(data.occurred)

    def develop(age: Array, projection: _Projection) -> _Projection:
        cumulative = projection.cumulative
        uniform = streams.uniform(streams.fold_in(key, age), (origins, draws))
        residual = data.residuals[(uniform * data.residual_count).astype(jnp.int32)]
        fitted = data.fitted[age, :, None]
        increment = lax.optimization_barrier(fitted + jnp.sqrt(jnp.abs(fitted)) * residual)

        # The factor in use moves as the volume-weighted one does, so that a selected one keeps the scatter.
        paired = data.paired[age, :, None]
        volume = jnp.sum(cumulative * paired, axis=0)
        added = jnp.sum(increment * paired, axis=0)
        resampled_factor = 1 + added / jnp.where(volume > 0, volume, 1)
        deviation = jnp.where(volume > 0, resampled_factor - data.estimated_factor[age], 0)
        growth = data.used_factor[age] + deviation - 1
        expected = lax.optimization_barrier(cumulative * growth * data.ahead[age, :, None])

        owed = expected * data.occurred[:, None]
        cell = data.cell[age]
        return _Projection(
            cumulative=cumulative + increment * data.observed[age, :, None] + expected,
            net=projection.net.at[cell].add(owed),
            gross=projection.gross.at[cell].add(jnp.abs(owed)),
        )

    nothing = jnp.zeros((data.cell.size, draws))
    start = _Projection(cumulative=nothing[:origins], net=nothing, gross=nothing)
    return lax.fori_loop(0, data.age_count, develop, start)


def _with_process_error(key: Key, data: _Bootstrap, projection: _Projection) -> Float[Array, "cells draws"]:
    """Draw each cell around its mean. Gammas of one scale add up to a gamma, so a cell's payments share a draw."""

    def draw_block(block: Array, payments: Array) -> Array:
        first = block * BLOCK
        mean = lax.dynamic_slice_in_dim(payments, first, BLOCK)
        size = lax.dynamic_slice_in_dim(projection.gross, first, BLOCK)
        error = gamma(streams.fold_in(key, block), size / data.scale) * data.scale - size
        return lax.dynamic_update_slice_in_dim(payments, mean + jnp.sign(mean) * error, first, 0)

    blocks = (data.cell_count + BLOCK - 1) // BLOCK
    return lax.fori_loop(0, jnp.where(data.scale > 0, blocks, 0), draw_block, projection.net)


def _chunk(draws: int, seed: UInt32[Array, "2"], data: _Bootstrap) -> Float[Array, "cells draws"]:
    """The compiled program: some draws of the payments to come."""
    resample_key, process_key = streams.split(random.wrap_key_data(seed, impl="threefry2x32"))
    projection = _resample_and_project(resample_key, data, draws)
    return _with_process_error(process_key, data, projection)


def _padded_size(size: int) -> int:
    """The least of the shared sizes that holds this many."""
    return next((padded for padded in PADDED_SIZES if padded >= size), bucket(size))


def _lay_out(ladder: Ladder, cell_of_step: Ints, cell_count: int) -> _Bootstrap:
    """Pad a ladder for the program. ``cell_of_step`` is the cell of each step that is ``ahead``, in order."""
    scatter = pearson(ladder)
    origins = len(ladder.cumulative)
    ages = len(ladder.factors) + 1
    padded_origins = _padded_size(origins)
    padded_ages = _padded_size(ages)
    cell = np.zeros(ladder.ahead.shape, np.int32)
    cell[ladder.ahead] = cell_of_step

    def by_age(table: np.ndarray, first_age: int) -> np.ndarray:
        later_ages = padded_ages - first_age - table.shape[1]
        return np.pad(table, ((0, padded_origins - origins), (first_age, later_ages))).T.copy()

    def padded(values: Floats, size: int, first: int = 0) -> Floats:
        return np.pad(values, (first, size - first - len(values)))

    return _Bootstrap(
        fitted=by_age(scatter.fitted, first_age=0),
        observed=by_age(np.isfinite(ladder.cumulative), first_age=0),
        paired=by_age(ladder.links.observed, first_age=1),
        ahead=by_age(ladder.ahead, first_age=1),
        cell=by_age(cell, first_age=1),
        occurred=padded(ladder.occurred, padded_origins),
        used_factor=padded(ladder.factors, padded_ages, first=1),
        estimated_factor=padded(ladder.estimated, padded_ages, first=1),
        residuals=padded(scatter.residuals, padded_origins * padded_ages),
        scale=np.array(scatter.scale, np.float64),
        age_count=np.array(ages, np.int32),
        cell_count=np.array(cell_count, np.int32),
        residual_count=np.array(len(scatter.residuals), np.int32),
    )


def _run(data: _Bootstrap, draws: int, rng: np.random.Generator) -> Floats:
    """Run the program in chunks, on all cores, for the payments as (draws, cells)."""
    cells = int(data.cell_count)
    draws_that_fit = max(ENTRIES_PER_CHUNK / data.cell.size, 1)
    power_of_two = 2 ** int(np.log2(draws_that_fit))
    draws_per_chunk = int(np.clip(power_of_two, FEWEST_DRAWS_PER_CHUNK, MOST_DRAWS_PER_CHUNK))
    chunks = math.ceil(draws / draws_per_chunk)
    seeds = rng.integers(2**32, size=(chunks, 2), dtype=np.uint32)
    with jax.enable_x64():
        on_device = jax.device_put(data)
        program, _ = compiled(_chunk, (draws_per_chunk,), seeds[0], on_device)

    def run_chunk(seed: Ints) -> Floats:
        return np.asarray(program(seed, on_device))[:cells].copy()  # the copy lets the padding be freed

    parts = list(in_threads(run_chunk, seeds, cores()))
    return np.concatenate(parts, axis=1)[:, :draws].T


class OverdispersedPoisson(TriangleModel):
    """The bootstrap of chain ladder on paid amounts, after England and Verrall (2002).

    It assumes that increments are independent, with chain ladder's fitted values as their means and a variance in
    proportion to those. Each draw resamples the Pearson residuals, estimates the factors again, and adds gamma process
    error. Negative fitted values count by their size.

    Args:
        **settings: Those of a configuration's ``[odp]`` section, as ``ChainLadderSettings`` lists them.

    Raises:
        InputError: A setting is unknown, or its value is not valid.
    """

    name = "odp"

    def _process_variance(self, ladder: Ladder) -> float:
        return pearson(ladder).scale * float(np.abs(ladder.future).sum())

    def _draw(self, ladder: Ladder, year: Ints, draws: int, rng: np.random.Generator) -> Outcomes:
        periods = len(ladder.factors) + 1
        keys = year[:, None] * periods + ladder.period
        cell_keys, cell_of_step = np.unique(keys[ladder.ahead], return_inverse=True)
        cell_year, cell_period = np.divmod(cell_keys, periods)
        cells = len(cell_keys)
        payments = _run(_lay_out(ladder, cell_of_step, cells), draws, rng)
        return Outcomes(
            draws=payments, amount=np.arange(cells), year=cell_year, period=cell_period, share=np.ones(cells)
        )
