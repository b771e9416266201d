"""Finds a fit's paper, and makes every exhibit of it that the book allows."""

import json
from collections.abc import Callable
from typing import Any, Protocol

from jaxreserve.errors import InputError
from jaxreserve.papers.cote_genest_stephens import CoteGenestStephens
from jaxreserve.papers.exhibit import Exhibit, Exhibits
from jaxreserve.papers.haastrup_arjas import HaastrupArjas
from jaxreserve.papers.michaelides_pigeon_cossette import MichaelidesPigeonCossette
from jaxreserve.papers.study import Entry, Study
from jaxreserve.papers.turcotte_shi import TurcotteShi
from jaxreserve.reserve.context import versions


class Paper(Protocol):
    """What makes one paper's exhibits."""

    paper: str

    def entries(self) -> list[Entry]:
        """List the exhibits in the paper's order."""


PAPERS: dict[str, Callable[[Study[Any]], Paper]] = {
    "point-process": HaastrupArjas,
    "multilevel": CoteGenestStephens,
    "activation": MichaelidesPigeonCossette,
    "independence": MichaelidesPigeonCossette,
    "copula": TurcotteShi,
}
"""By the name of the model."""


def require_paper(model: str | None) -> None:
    """Raise an ``InputError`` unless this is the name of a model that has a paper's exhibits."""
    if model not in PAPERS:
        problem = f"{model} is not the model of a paper with exhibits." if model else "Exhibits need a model."
        raise InputError(f"{problem} Choose point-process, multilevel, activation or copula.")


def _record(study: Study[Any]) -> dict[str, object]:
    """Say what the exhibits were made from."""
    book = study.book
    provenance = study.fit.provenance
    record: dict[str, object] = {
        "input": book.source.name,
        "valuation date": book.valuation_date,
        "later view": None if study.window is None else study.later.valuation_date,
        "model": provenance.model,
        "settings": json.dumps(provenance.settings),
        "converged": provenance.diagnostics["converged"],
        "seed": provenance.seed,
        "draws": study.draws,
    }
    record |= {f"SHA-256 of {name}": digest for name, digest in book.source.hashes.items()}
    return record | {f"version of {name}": version for name, version in versions().items()}


def exhibits_of(study: Study[Any]) -> Exhibits:
    """Make a study's exhibits. One that the book cannot give is listed with the reason, and does not stop the rest."""
    paper = PAPERS[study.fit.provenance.model](study)
    made = {}
    missing = {}
    for number, title, make in paper.entries():
        if isinstance(make, str):
            missing[number] = make
            continue
        try:
            table, note, draw = make()
        except InputError as error:
            missing[number] = str(error)
            continue
        if table.empty:
            missing[number] = "The book has nothing to show in it."
        else:
            made[number] = Exhibit(number, title, table, note, draw)
    warnings = dict.fromkeys([*study.fit.book.warnings, *study.fit.warnings, *study.warnings])
    return Exhibits(paper.paper, missing, list(warnings), made, _record(study))
