"""Write files whole or not at all, and keep text from turning into a spreadsheet formula."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from bayes_pblsgm.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


@contextmanager
def atomic(path: str | os.PathLike[str], *, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` once it is written."""
    target = Path(path)
    if target.exists() and not overwrite:
        raise InputError(f"{target} exists already. Choose another name, or pass overwrite=True.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {target}: there is no folder {target.parent}.")
    temporary = target.with_name(f".{secrets.token_hex(4)}.{target.name}")
    try:
        yield temporary
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def write_csv(table: "pd.DataFrame", path: Path) -> None:
    """At full precision, without the index. An apostrophe goes before text that a spreadsheet would run."""

    def inert(value: object) -> object:
        runs = isinstance(value, str) and value.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))
        return f"'{value}" if runs else value

    table.map(inert).rename(columns=inert).to_csv(path, index=False)
