"""Sizes that no real book reaches. Past them a file is refused before it can exhaust the machine."""

from jaxreserve.errors import InputError

MAX_BYTES = 4 * 2**30  # of one file, packed or unpacked
MAX_COLUMNS = 2000
MAX_CELLS = 2**29  # of a Parquet table or a sheet
MAX_COVERAGES = 500
MAX_LEVELS = 100_000  # of a covariate that is not a number
YEARS = (1901, 2149)
MAX_SPAN_YEARS = 150
MAX_GAP_YEARS = 25  # between a book's last few dates and all its others


def check_size(
    name: str, size: int, limit: int, what: str, remedy: str = "Split the book, or drop unused columns."
) -> None:
    if size > limit:
        raise InputError(f"{name} has more than {limit:,} {what}, which is the limit. {remedy}")
