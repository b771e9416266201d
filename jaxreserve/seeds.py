"""Every stream of random numbers that a fit or a simulation takes, by name."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from jaxreserve.errors import InputError


class Stream(IntEnum):
    """A use of random numbers that depends on the seed.

    Two names share a number only where no run uses both in the same way. Changing a number changes every result, and
    what a stored fit simulates.
    """

    # Fitting any model of single claims.
    MAIN_BLOCK = 0  # the chains, or the normal draws, of the block that holds the amounts
    ARRIVALS = 2  # the chains of occurrence and reporting delay
    PRICES = 20  # the chains of each function of the calendar
    PACE = 21
    STRENGTH = 22
    REPORTING = 23
    HAZARD = 24  # the chains of a closing hazard
    IMPUTATION = 6  # the open claims that a likelihood fit imputes

    # Fitting one model.
    TIMING = 0  # point-process: the chains of payments and closings
    SIZES = 1  # point-process: the chains of payment sizes
    RESERVED_TIMING = 30  # point-process: the same two, given case reserves
    RESERVED_SIZES = 31
    PARAMETERS = 1  # antonio-plat and copula: draws from the estimates' asymptotic distribution
    PILOT_CHAINS = 3  # multilevel: the short run from which the modes are found again
    LIVES = 4  # multilevel: the parameters of the closing model, where the sweep has none
    BLOCK_STARTS = 0  # multilevel and copula: the first block's starting points; further blocks count on from here
    REGRESSIONS = 100  # activation: the first regression; further ones count on from here

    # Simulating.
    AGGREGATES = 0  # every draw of a model of triangles
    PILOT_DRAWS = 5  # a trial of unreported claims and late payments, which sizes their arrays
    CHUNK = 7  # what the host draws for one chunk; the number of the chunk's first draw follows
    SEQUENCES = 11  # the compiled simulator of a model of ultimates

    # Scoring.
    TIES = 0  # the rank of an outcome among draws that equal it
    EXAMPLES = 40  # the claims that a paper's exhibits pick, and the draws of a prior that they show


class Fixed(IntEnum):
    """A use of random numbers that is the same for every seed, because it is a part of how a book is tabulated."""

    REPORT_DATES = 0  # each of these three is placed at random within the period that its date stands for
    CLOSING_DATES = 1
    PAYMENT_DATES = 2
    SUBSAMPLE = 0  # the rows that stand for a large table
    FIRST_GUESS = 0  # what stands in for a missing value before anything is fitted
    WORK_TICKS = 3  # how each claim's times are rounded, when they are counted in work done
    LANDMARKS = 4  # the past dates at which a claim's case reserve is read
    SHARE_VARIANTS = 0  # the draws of the paid-share model's parameters

    def generator(self) -> np.random.Generator:
        """Start this stream afresh."""
        return np.random.default_rng(int(self))


@dataclass(frozen=True)
class Seeds:
    """The source of one run's streams.

    Attributes:
        seed: The user's seed.
        book_key: Tells the book from others, so that their draws are independent. Fits that were stored in formats 1
            and 2 have none, and simulate from the seed alone as they did.
    """

    seed: int
    book_key: int | None = None

    def words(self, stream: int, *within: int) -> tuple[int, ...]:
        """Seed one stream.

        Args:
            stream: A ``Stream``, or a number that counts on from one.
            within: Further numbers, where the stream has parts.

        Returns:
            What NumPy's generators and the engine's ``sample`` take as a seed.
        """
        words = (self.seed, int(stream), *map(int, within))
        return words if self.book_key is None else (self.book_key, *words)

    def generator(self, stream: int, *within: int) -> np.random.Generator:
        """Start one stream afresh. The arguments are those of ``words``."""
        return np.random.default_rng(self.words(stream, *within))


def checked_seed(seed: int) -> int:
    """Return a user's seed as a plain integer.

    Raises:
        InputError: It is negative, or not a whole number.
    """
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number from 0, not {seed!r}.")
    return int(seed)
