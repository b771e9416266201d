"""Tables as files that are safe to open in a spreadsheet."""

from pathlib import Path

import pandas as pd


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    safe = table.copy()
    for name, column in table.items():
        if not pd.api.types.is_numeric_dtype(column):
            text = column.astype("str")
            safe[name] = text.mask(
                text.str.match(r"[=+\-@\t\r]", na=False) & ~text.str.fullmatch(r"-[\d.,]+", na=False), "'" + text
            )
    safe.columns = [f"'{name}" if str(name).startswith(tuple("=+-@")) else name for name in safe.columns]
    safe.to_csv(path, index=False)
