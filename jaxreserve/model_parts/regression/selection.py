"""Covariates chosen separately for each part of a model, as masks over the columns of one design.

A part is a path of names from the general to the particular, such as ``("amount", "medical")``. A user names it, or
every part under a shorter path, by joining the names with colons: ``"amount:medical"`` or ``"amount"``. The longest
name that applies is the one that counts.

A model multiplies a part's coefficients, or its rows of the design matrix, by the mask. A coefficient that is left out
then feels only its prior, and no array changes its shape. The model also multiplies the draws by the mask before it
keeps them, so that those coefficients are exactly zero, and simulation needs no mask. Where many regressions are fitted
as one, ``pinned`` does the same through the prior.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxreserve.arrays import Bools, Floats
from jaxreserve.errors import InputError, some, suggestion
from jaxreserve.model_parts.regression.design import Design

Part = tuple[str, ...]

_LEFT_OUT_SD = 1e-5  # outweighs a million claims ten thousand times over, and leaves the curvature invertible


def pinned(prior_sd: Floats, used: Bools) -> Floats:
    """Hold the coefficients that are not used at zero, by priors that no data can move."""
    return np.where(used, prior_sd, _LEFT_OUT_SD)


def is_used(prior_sd: Floats) -> Bools:
    """Flag the coefficients that ``pinned`` has left free."""
    return prior_sd != _LEFT_OUT_SD


def _names(part: Part) -> list[str]:
    """List the names that apply to a part, the most general first."""
    return [":".join(part[:length]) for length in range(1, len(part) + 1)]


def _check_parts(by_part: Mapping[str, Sequence[str]], parts: Sequence[Part], key: str) -> None:
    """Refuse a name that applies to no part of the model."""
    known = dict.fromkeys(name for part in parts for name in _names(part))
    for name in by_part:
        if name not in known:
            listed = some(sorted(known, key=lambda each: each.count(":")), 12)
            raise InputError(f"{key}: there is no part {name!r}.{suggestion(name, known)} The parts are {listed}.")


@dataclass(frozen=True)
class Selection:
    """One design that serves all the parts of a model, and the columns that each part uses.

    Attributes:
        design: The columns that any part uses.
        masks: For each part, whether it uses each column. Every part uses the intercept.
    """

    design: Design
    masks: Mapping[Part, Bools]

    @classmethod
    def learn(
        cls,
        frame: pd.DataFrame,
        terms: Sequence[str],
        by_part: Mapping[str, Sequence[str]],
        parts: Sequence[Part],
        model: str,
        imputed: bool = False,
    ) -> "Selection":
        """Learn the design, and each part's columns of it.

        Args:
            frame: A column for each covariate.
            terms: The covariates and interactions of a part that ``by_part`` does not name.
            by_part: The setting ``covariates_by_part``.
            parts: All the parts of the model that have covariates.
            model: The model's name, for messages.
            imputed: Whether a sampler will fill in missing values.

        Returns:
            The selection. Where ``by_part`` is empty, its design is that of ``terms``, and every mask is all true.

        Raises:
            InputError: A name is of no part, a term is of no covariate, or there are too many columns.
        """
        key = f"{model}.covariates_by_part"
        _check_parts(by_part, parts, key)
        usual = Design.learn(frame, list(terms), f"{model}.covariates", imputed)
        named = {name: Design.learn(frame, list(listed), f"{key}.{name}", imputed) for name, listed in by_part.items()}
        applying = {part: [name for name in _names(part) if name in by_part] for part in parts}

        all_terms = [] if parts and all(applying.values()) else list(terms)
        all_terms += [term for listed in by_part.values() for term in listed]
        design = Design.learn(frame, all_terms, key, imputed) if by_part else usual
        masks = {}
        for part, names in applying.items():
            of_part = named[names[-1]] if names else usual
            masks[part] = np.isin(design.names, of_part.names)
        return cls(design, masks)

    def mask(self, *part: str) -> Bools:
        """Flag the columns that a part uses, given its whole path, as in ``mask("amount", "medical")``."""
        return self.masks[part]
