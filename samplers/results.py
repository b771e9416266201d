"""What a run gives back, and its forms as a table and for ArviZ."""

from dataclasses import dataclass
from typing import Any, Generic

import numpy as np
from jaxtyping import PyTree

from samplers.diagnostics import Diagnostics
from samplers.kernel import State
from samplers.names import by_name, with_parameters
from samplers.problems import Problem
from samplers.summary import Summary, summarise


@dataclass(frozen=True)
class Samples(Generic[State]):
    """What a run kept, as NumPy arrays that lead with the chain.

    Attributes:
        draws: What ``record`` returned, with every array shaped (chains, draws, ...).
        info: The kernel's info for each chain, averaged over the steps after warm-up.
        state: Where each chain ended. Another run can start from it, and takes new random numbers.
        steps: The steps that each chain took after warm-up.
        diagnostics: R-hat and effective sample sizes of what ``monitor`` returned, or None without a monitor.
        compile_seconds: The time spent on compiling. It is zero if the program was reused, and in a ``Pool``.
        run_seconds: The time spent after that, on warm-up, sampling and diagnostics.
        draw_info: With ``draw_info=True``, the kernel's info shaped (chains, draws, ...). Each value is the mean
            over the steps since the draw before, so that thinning loses no divergence.
        problems: What is wrong with the run, or may be, with what to try. The fatal ones come first.
    """

    draws: PyTree
    info: PyTree
    state: State
    steps: int
    diagnostics: Diagnostics | None
    compile_seconds: float
    run_seconds: float
    draw_info: PyTree = None
    problems: tuple[Problem, ...] = ()

    def summary(self) -> Summary:
        """Tabulate the draws. A part with a method ``parameters()``, such as a walker, is replaced by its result.

        Returns:
            A row for each scalar: its name, mean, standard deviation, quantiles, Monte Carlo standard error,
            effective sample sizes and R-hat.

        Raises:
            ValueError: If the run recorded no array.
        """
        return summarise(self.draws)

    def to_arviz(self) -> Any:
        """Export the draws to ArviZ, which is an optional extra.

        Returns:
            ArviZ's container: ``InferenceData`` before its version 1, and ``DataTree`` from then on. The group
            ``posterior`` has a variable for each array, named as in ``summary``. After a run with ``draw_info=True``
            the group ``sample_stats`` has the kernel's info, and ``diverging`` if any block counts divergences.

        Raises:
            ImportError: If ArviZ is not installed.
        """
        try:
            import arviz  # an optional extra
        except ImportError:
            raise ImportError("to_arviz needs ArviZ. Install it with: pip install arviz") from None
        posterior = {name: np.asarray(draws) for name, draws in by_name(with_parameters(self.draws)).items()}
        groups = {"posterior": posterior}
        if statistics := _sample_stats(self.draw_info):
            groups["sample_stats"] = statistics
        return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)


def _sample_stats(draw_info: PyTree) -> dict[str, np.ndarray]:
    """The info by name, and the flag by which ArviZ knows a draw with a divergence in any block."""
    statistics = by_name(draw_info, "info")
    divergences = [values for name, values in statistics.items() if name.rpartition(".")[2] == "divergences"]
    if divergences:
        by_block = [values.reshape(*values.shape[:2], -1).any(axis=2) for values in divergences]
        statistics["diverging"] = np.any(by_block, axis=0)
    return statistics
