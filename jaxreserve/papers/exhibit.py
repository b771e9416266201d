"""A paper's numbered tables and figures, and the folder that they are written to."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from jaxreserve.errors import InputError, suggestion
from jaxreserve.report.page import fill, image
from jaxreserve.report.tables import record_table, write_csv
from jaxreserve.storage.folder import Folder

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PAGE = "exhibits.html"
_DOTS_PER_INCH = 130


@dataclass(frozen=True, eq=False, repr=False)
class Exhibit:
    """One table or figure of a paper, for the user's book.

    Attributes:
        number: What the paper calls it, such as ``"Table 2"``.
        title: What it shows.
        table: The table or, for a figure, the numbers that are drawn.
        note: How to read it, and where it differs from the paper's.
    """

    number: str
    title: str
    table: pd.DataFrame
    note: str = ""
    _draw: Callable[[pd.DataFrame], "Figure"] | None = None

    @property
    def is_figure(self) -> bool:
        """Whether it has a picture."""
        return self._draw is not None

    def plot(self) -> "Figure":
        """Draw the figure.

        Returns:
            A Matplotlib figure.

        Raises:
            InputError: The exhibit is a table.
        """
        if self._draw is None:
            raise InputError(f"{self.number} has no picture. Its numbers are in its attribute table.")
        return self._draw(self.table)

    def __repr__(self) -> str:
        return f"<{self.number}: {self.title}>"


def _file_stem(number: str) -> str:
    """Turn "Section 4.1" into "section-4-1"."""
    return number.lower().replace(" ", "-").replace(".", "-")


def _folder(out: Path) -> Folder:
    return Folder(out, "exhibits")


def prepare_exhibits(out: Path) -> None:
    """Check the output folder before the work is done.

    Raises:
        InputError: The folder cannot be written to, or has a foreign page in the way.
    """
    _folder(out).check([PAGE])


def _save_png(figure: "Figure", path: Path) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the page shows text in any script, where this file cannot
        figure.savefig(path, dpi=_DOTS_PER_INCH)


@dataclass(frozen=True, eq=False, repr=False)
class Exhibits(Mapping[str, Exhibit]):
    """A paper's exhibits by their numbers, as in ``exhibits["Table 2"]``.

    Attributes:
        paper: The paper's authors.
        missing: For each of its other tables and figures, why it is not here.
        warnings: Reasons not to trust the fit, and any further fits, as sentences.
    """

    paper: str
    missing: dict[str, str]
    warnings: list[str]
    _made: dict[str, Exhibit]
    _record: dict[str, object]  # the book, the dates and the settings

    def __getitem__(self, number: str) -> Exhibit:
        if number in self._made:
            return self._made[number]
        if number in self.missing:
            raise KeyError(f"{number} was not made. {self.missing[number]}")
        raise KeyError(f"There is no exhibit {number!r}.{suggestion(str(number), self._made)}")

    def __iter__(self) -> Iterator[str]:
        return iter(self._made)

    def __len__(self) -> int:
        return len(self._made)

    def __repr__(self) -> str:
        lines = [f"{exhibit.number}: {exhibit.title}" for exhibit in self.values()]
        return "\n".join([f"The exhibits of {self.paper}", *lines])

    def write(self, folder: str | PathLike[str]) -> None:
        """Write ``exhibits.html``, a CSV file for each exhibit and a PNG file for each figure, all or none.

        Args:
            folder: Where to write. Earlier exhibits there are replaced, and other files are left alone.

        Raises:
            InputError: The folder cannot be written to, or has a foreign file in the way.
        """
        with _folder(Path(folder)).replacing() as unfinished:
            pictures = {}
            for number, exhibit in self.items():
                stem = _file_stem(number)
                write_csv(exhibit.table, unfinished / f"{stem}.csv")
                if exhibit.is_figure:
                    figure = exhibit.plot()
                    _save_png(figure, unfinished / f"{stem}.png")
                    pictures[number] = image(figure)
            record = record_table(self._record)
            page = fill("exhibits.html.jinja", size=0.0, exhibits=self, pictures=pictures, record=record)
            (unfinished / PAGE).write_text(page, encoding="utf-8")
