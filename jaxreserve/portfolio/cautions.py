"""The warnings that depend on the view of a book, beside those that reading its file gave."""

from collections.abc import Iterator

from jaxreserve.arrays import Ints
from jaxreserve.errors import counted, some
from jaxreserve.portfolio.book import Book
from jaxreserve.portfolio.clock import SHORTEST_MONTH, stamping
from jaxreserve.portfolio.tables import Tables

FEW_CLAIMS = 100  # a book with fewer is too small to rely on
_QUIET_DAYS = 31  # between a file's last date and the valuation, that may pass without remark
_IDS_LISTED = 6  # one more than a message shows, so that it ends in an ellipsis


def some_claim_ids(tables: Tables, claims: Ints) -> str:
    """List the ids of the first few of these claims, for a message."""
    ids = tables.claims["claim_id"].iloc[claims[:_IDS_LISTED]]
    return some(ids.tolist())


def view_warnings(book: Book, ledger: Tables, vanished: Ints) -> Iterator[str]:
    """Say why this view of a book may mislead.

    Args:
        book: The view.
        ledger: Its tables, with any vanished claims still in them.
        vanished: The claims of the ledger that a loss run has stopped listing.

    Yields:
        Each warning, in whole sentences.
    """
    if len(vanished):
        yield _vanished_claims(book, ledger, vanished)
    yield from _unobserved_time(book)
    if book.source.layout == "triangle":
        return
    yield from _coarse_dates(book)
    if not book.is_open.any():
        yield (
            "No claim is open. If the extract holds only closed claims, or runs to the end of their lives, "
            "the reserve is too low: include open claims, or choose an earlier valuation date."
        )
    if len(book) < FEW_CLAIMS:
        yield f"The book has only {counted(len(book), 'claim')}, which is too few to rely on."


def _vanished_claims(book: Book, ledger: Tables, vanished: Ints) -> str:
    """Tell of the claims that the last evaluation lacks, and of what is done with them."""
    payments = ledger.payments
    paid = payments["amount"][payments["claim"].isin(vanished)].sum()
    if book.source.drop_vanished:
        action = 'left out (data.vanished = "drop")'
    else:
        action = 'carried forward as last seen; set data.vanished = "drop" to leave them out'
    evaluation = book.calendar.show(book.observed_until)
    return (
        f"The evaluation of {evaluation} lacks {counted(len(vanished), 'claim')} seen "
        f"earlier ({some_claim_ids(ledger, vanished)}), with {paid:,.2f} paid. They are {action}."
    )


def _unobserved_time(book: Book) -> Iterator[str]:
    """Warn if the book shows nothing for some time before its valuation."""
    show = book.calendar.show
    if book.observed_until < book.valuation:
        yield (
            f"The last evaluation by the valuation date is {show(book.observed_until)}. What was paid or "
            "reported between the two is unknown, and counts as outstanding or unreported."
        )
    elif book.valuation > book.source.last_time + _QUIET_DAYS:
        yield (
            f"The file's last date is {show(book.source.last_time)}. It is taken that nothing was reported or "
            "paid from then to the valuation date; if the extract is simply older, the reserve is wrong."
        )


def _coarse_dates(book: Book) -> Iterator[str]:
    """Warn if dates seem to stand for whole periods, in a way that changes what the view means."""
    occurrence = book.tables.claims["occurrence"].to_numpy()
    months, at_start = stamping(book.calendar, occurrence)
    if not months:
        return
    clock = book.clock
    if months > 1 and clock.days_per_tick < SHORTEST_MONTH * months:
        yield (
            f"Occurrence dates come only every {months} months, and are taken as exact. If they stand for whole "
            "periods, reporting delays look too long and the reserve is unreliable: give the true dates."
        )
    elif book.evaluations is None and clock.days_per_tick > SHORTEST_MONTH - 1:
        last_stamp = clock.ends[clock.now]
        next_stamp = clock.ends[clock.now + 1]
        period_end = next_stamp - 1 if at_start else next_stamp
        if last_stamp < book.valuation < period_end:
            shown_until = book.calendar.show(period_end if at_start else last_stamp)
            yield f"Dates stand for whole periods, so this view holds what happened up to {shown_until}."
