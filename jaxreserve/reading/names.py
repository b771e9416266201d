"""The names that columns usually have."""

import re

# For each role, the names that its column may have besides that of the role itself.
_CLAIM_NAMES = {
    "claim_id": "claim, claim no, claim number, claim num, claim nbr, claim ref, claim reference, claim key, file no, "
    "file number, occurrence number",
    "claimant_id": "claimant no, claimant number, claimant num",
    "coverage": "cover, coverage type, coverage code",
    "occurrence_date": "loss date, date of loss, dol, accident date, date of accident, doa, incident date, date of "
    "incident, date of occurrence, injury date, date of injury, doi, event date, loss dt, acc date, occurred",
    "report_date": "reported date, date reported, date of report, notification date, date of notification, date "
    "notified, notified date, notice date, rept date, rpt date, report dt, reported, notified",
    "close_date": "closed date, date closed, closing date, closure date, settlement date, date settled, settled date, "
    "last close date, finalisation date, finalization date, close dt",
    "reopen_date": "reopened date, date reopened",
    "payment_date": "paid date, date paid, date of payment, pay date, pmt date, transaction date, trans date, txn date",
    "evaluation_date": "eval date, valuation date, as of date, as at date, as of, as at, snapshot date",
    "amount": "payment, payment amount, transaction amount, pmt amount, paid, paid amount, amount paid",
    "paid": "total paid, paid total, paid to date, paid loss, loss paid, paid amount, amount paid, cumulative paid",
    "incurred": "total incurred, incurred total, incurred loss, incurred amount",
    "case_reserve": "case reserves, case outstanding, outstanding, outstanding reserve, outstanding amount, total "
    "outstanding, os reserve, ocl",
    "status": "claim status, status code, open closed",
    "limit": "policy limit, claim limit",
}
_TRIANGLE_NAMES = {
    "origin": "accident year, origin year, origin period, loss year, ay, accident period, accident quarter",
    "development": "dev, lag, development lag, development period, development year, development age, dev year, age",
    "value": "values",
}
_EXPOSURE_NAMES = {
    "year": "policy year, program year, calendar year",
    "start_date": "start, from, period start",
    "end_date": "end, to, period end",
    "exposure": "earned exposure, exposures, policy years",
}
_ESTIMATE_NAMES = {
    "estimate_date": "date, reserve date, revision date, transaction date, trans date, txn date, evaluation date, "
    "valuation date, as of date",
}

CLAIM_ROLES = tuple(_CLAIM_NAMES)
TRIANGLE_ROLES = (*_TRIANGLE_NAMES, "coverage")


def plain(name: str) -> str:
    """Reduce a name to a form that ignores case, spaces and punctuation, and reads "#" as "no"."""
    return re.sub(r"[\W_]+", "", name.lower().replace("#", "no"))


_NAMES = _CLAIM_NAMES | _TRIANGLE_NAMES | _EXPOSURE_NAMES | _ESTIMATE_NAMES

USUAL = {role: {plain(name) for name in [role, *names.split(",")]} for role, names in _NAMES.items()}
"""The plain names by which each role is recognised."""

_ONLY_BY_OWN_NAME = ("case_reserve", "estimate_date")

KNOWN = frozenset(map(plain, USUAL)).union(*(names for role, names in USUAL.items() if role not in _ONLY_BY_OWN_NAME))
"""The plain names by which a header is found. "Date" and "Outstanding" stand in titles and summaries too."""


def is_age(name: str) -> bool:
    """Tell whether this could head a column of a wide triangle, as a number, a period or a date could."""
    return bool(re.fullmatch(r"\d[\d./ QqM:-]*", name.strip()))
