"""Sizes that no real book reaches. Past them a file is refused before it can exhaust the machine."""

from jaxreserve.errors import InputError

MAX_BYTES = 4 * 2**30  # of one file, packed or unpacked
MAX_COLUMNS = 2000  # of any table
MAX_CELLS = 2**29  # of a Parquet table or a sheet
MAX_COVERAGES = 500  # more than this is a column that means something else
MAX_LEVELS = 100_000  # of a covariate that is not a number
FIRST_YEAR = 1901  # of any date; systems write 1900 for "no date"
LAST_YEAR = 2149  # of any date
MAX_SPAN_YEARS = 150  # from a book's first date to its last
MAX_GAP_YEARS = 25  # between a book's last few dates and all its others


def check_size(
    name: str, size: int, limit: int, what: str, remedy: str = "Split the book, or drop unused columns."
) -> None:
    """Refuse a size that is past its limit.

    Args:
        name: What the message calls the file or column.
        size: How many it has.
        limit: The most that it may have.
        what: What is counted, in the plural.
        remedy: What the user can do.

    Raises:
        InputError: The size is greater than the limit.
    """
    if size > limit:
        raise InputError(f"{name} has more than {limit:,} {what}, which is the limit. {remedy}")
