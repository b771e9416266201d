"""The types that a book's files can have: the sets of coverages that pay together.

A set of coverages is handled as a code, which has one bit for each coverage.
"""

from dataclasses import dataclass

import numpy as np

from jaxreserve.arrays import Bools, Floats, Ints
from jaxreserve.errors import InputError, counted, some, suggestion
from jaxreserve.model_parts.regression.severity import effect_sd
from jaxreserve.model_parts.ultimates.files import Files
from jaxreserve.models.multilevel.kinds import IMPOSSIBLE, INTERCEPT_SD, Kinds
from jaxreserve.models.multilevel.settings import MultilevelSettings
from jaxreserve.portfolio.covariates import coverages

MOST_TYPES = 64  # only the commonest are taken from the closed files
_EXPENSE_NAMES = ("expense", "expenses", "alae")
_LARGER_THAN_ANY = 99  # coverages in a pattern


@dataclass(frozen=True)
class Types:
    """The possible types of a file.

    Attributes:
        coverages: The names of the coverages.
        expenses: The number of the coverage that has the logistic model, if there is one.
        sets: Shape (coverages, types): the coverages that pay in each type, smallest type first. None pays in the
            first.
    """

    coverages: tuple[str, ...]
    expenses: int | None
    sets: Bools

    @property
    def patterns_per_type(self) -> int:
        """Two where a type may come with or without expenses, and otherwise one."""
        return 1 if self.expenses is None else 2

    @property
    def masks(self) -> Bools:
        """The coverages that pay in each pattern, with shape (coverages, patterns)."""
        if self.expenses is None:
            return self.sets
        masks = np.repeat(self.sets, 2, axis=1)
        masks[self.expenses, 1::2] = True
        return masks

    def _label(self, mask: Bools) -> str:
        """Name a set of coverages, with those in most types first and expenses last."""
        order = sorted(np.flatnonzero(mask), key=lambda k: (k == self.expenses, -self.sets[k].sum()))
        return " + ".join(self.coverages[k] for k in order) or "none"

    @property
    def names(self) -> list[str]:
        """A label for each type, such as ``"medical + income"``."""
        return [self._label(mask) for mask in self.sets.T]

    @property
    def pattern_names(self) -> list[str]:
        """A label for each pattern, which also names any expenses."""
        return [self._label(mask) for mask in self.masks.T]

    def patterns(self, present: Bools) -> tuple[Ints, Bools]:
        """Match files to patterns.

        Args:
            present: Shape (coverages, files): the coverages under which each file has paid.

        Returns:
            Each file's smallest pattern that holds those, or -1 if none does; and whether it holds no others.
        """
        bits = 1 << np.arange(len(self.coverages))
        seen_codes, of_file = np.unique(bits @ present, return_inverse=True)
        pattern_codes = bits @ self.masks
        holds = (seen_codes[:, None] & ~pattern_codes) == 0
        sizes = np.where(holds, self.masks.sum(axis=0), _LARGER_THAN_ANY)
        pattern = np.where(holds.any(axis=1), sizes.argmin(axis=1), -1)
        exact = pattern_codes[pattern] == seen_codes
        return pattern[of_file].astype(np.int32), exact[of_file]


def _coverage_number(name: str, names: tuple[str, ...], key: str) -> int:
    """Look up a coverage that the setting ``key`` names."""
    if name not in names:
        raise InputError(
            f"multilevel.{key}: there is no coverage {name!r}.{suggestion(name, names)} The book has {some(names, 12)}."
        )
    return names.index(name)


def _expenses_coverage(files: Files, setting: str | None) -> int | None:
    """Find the coverage that the setting names, or by default the only one whose name means expenses."""
    names = files.coverages
    if setting is not None:
        return _coverage_number(setting, names, "expenses") if setting else None
    candidates = [name for name in names if name.lower() in _EXPENSE_NAMES]
    if len(candidates) != 1 or len(names) == 1 or coverages(files.book).one_per_claim:
        return None
    return names.index(candidates[0])


def _seen_codes(files: Files, settings: MultilevelSettings, bits: Ints) -> list[int]:
    """List the closed files' types, commonest first, and any more that the open files need."""
    file_codes = bits @ (files.paid > settings.threshold / files.money)
    is_final = ~files.is_open | (settings.treatment == "no-censoring")
    final_codes, counts = np.unique(file_codes[is_final], return_counts=True)
    codes = final_codes[np.argsort(-counts, kind="stable")][:MOST_TYPES].tolist()

    # An open file may be on its way to a type, but there has to be one that holds what it has paid.
    open_codes = set(file_codes[files.is_open].tolist())
    for open_code in sorted(open_codes, key=lambda code: (-code.bit_count(), code)):
        if not any(open_code & ~code == 0 for code in codes):
            codes.append(open_code)
    return codes


def find_types(files: Files, settings: MultilevelSettings) -> Types:
    """Take the types from the settings, or else from the files.

    Raises:
        InputError: A setting names a coverage that the book does not have.
    """
    names = files.coverages
    expenses = _expenses_coverage(files, settings.expenses)
    bits = 1 << np.arange(len(names))
    if expenses is not None:
        bits[expenses] = 0
    if settings.types is None:
        codes = _seen_codes(files, settings, bits)
    else:
        codes = []
        for listed in settings.types:
            listed_bits = {bits[_coverage_number(name, names, "types")] for name in listed}
            codes.append(int(sum(listed_bits)))
    codes = sorted(dict.fromkeys([0, *codes]), key=lambda code: code.bit_count())
    return Types(names, expenses, sets=(np.array(codes) & bits[:, None]) > 0)


def _some_claim_ids(files: Files, flagged: Bools) -> str:
    """List the claims of the first few flagged files, for a message."""
    ids = files.book.tables.claims["claim_id"]
    return some(ids.iloc[files.claim[flagged][:6]].tolist())


def check_types(files: Files, pattern: Ints, exact: Bools) -> list[str]:
    """Warn of closed files of no type, which are left out of the fit, as in the paper.

    Raises:
        InputError: No type holds what an open file has paid, so that it could not be predicted.
    """
    stuck = files.is_open & (pattern < 0)
    if stuck.any():
        raise InputError(
            f"multilevel.types has none that holds what {counted(int(stuck.sum()), 'open file')} have paid "
            f"({_some_claim_ids(files, stuck)}). Add a type for them, or leave the setting out."
        )
    unmatched = ~files.is_open & ~exact
    if not unmatched.any():
        return []
    paid = files.paid[:, unmatched].sum() * files.money
    return [
        f"{counted(int(unmatched.sum()), 'closed file')} with {paid:,.2f} paid "
        f"({_some_claim_ids(files, unmatched)}) match none of the types, and are left out of the fit."
    ]


def leads(files: Files) -> Ints:
    """Return each file's coverage where claims have one each, and otherwise zeros."""
    split = coverages(files.book)
    return split.lead[files.claim] * np.int32(split.one_per_claim)


def possible_kinds(files: Files, types: Types, pattern: Ints, prior_sd: Floats) -> Kinds:
    """Set the priors of the types, and rule out those that the claims of a coverage never have.

    Args:
        files: The book's files.
        types: Their possible types.
        pattern: Each file's pattern so far, or -1.
        prior_sd: By column, the prior standard deviation of the effects on a common type.
    """
    lead = leads(files)
    type_count = types.sets.shape[1]
    file_type = np.maximum(pattern, 0) // types.patterns_per_type
    possible = np.zeros((type_count, lead.max() + 1), bool)
    possible[file_type, lead] = True
    # A claim can always pay nothing, or pay under its lead coverage alone.
    lead_alone = np.eye(len(files.coverages), dtype=bool)[: possible.shape[1]]
    possible |= (types.sets.T[:, None] <= lead_alone).all(axis=-1)
    if not lead.any():
        possible[:] = True

    # A rare type cannot show what it depends on, and its effects are held closer to none.
    counts = np.bincount(file_type, minlength=type_count)
    support = np.append(1.0, effect_sd(counts[1:], 1.0))
    return Kinds(
        masks=types.masks,
        offset=np.where(possible, 0.0, IMPOSSIBLE),
        prior_sd=np.column_stack([np.full(type_count, INTERCEPT_SD), np.outer(support, prior_sd[1:])]),
    )
