"""Write files whole or not at all, and keep text from turning into a spreadsheet formula."""

import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from bayes_pblsgm.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

# A spreadsheet that splits on semicolons or tabs does not see a cell's quotes, so a cell may also begin inside one.
_FORMULA = re.compile(r"""(?:^|(?<=[;\t\n]))(?=[\s"]*[-+=@－＋＝＠])""")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


def user_path(path: str | os.PathLike[str]) -> Path:
    """Expand ``~`` in `path`. `Path.expanduser` would raise an error for a plain name such as ``~draft.nc``."""
    return Path(os.path.expanduser(path))


@contextmanager
def atomic(path: str | os.PathLike[str], *, overwrite: bool) -> Iterator[Path]:
    """Yield a path beside `path`, and rename it to `path` once it is written. If that fails, the new file is kept."""
    target = user_path(path)
    if target.is_dir():
        raise InputError(f"{target} is a folder. Give the name of a file.")
    if target.exists() and not overwrite:
        raise InputError(f"{target} exists already. Choose another name, or pass overwrite=True.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {target}: there is no folder {target.parent}.")
    temporary = target.with_stem(f"{target.stem}-new-{secrets.token_hex(4)}")
    try:
        temporary.touch(0o600 if target.exists() else 0o666, exist_ok=False)  # The earlier file may be private.
    except OSError as error:
        raise type(error)(f"Cannot write into {target.parent}: {error.strerror}. Choose another folder.") from error
    try:
        yield temporary
    except BaseException:
        temporary.unlink(missing_ok=True)
        raise
    with suppress(OSError):  # There may be no earlier file, and some drives have no permissions.
        shutil.copymode(target, temporary)
    try:
        temporary.replace(target)
    except OSError as error:
        raise type(error)(
            f"Cannot replace {target}: {error.strerror}. It is unchanged, and the new file is {temporary}. "
            "Close any program that has the earlier file open, and move the new one over it."
        ) from error


def write_csv(table: "pd.DataFrame", path: Path) -> None:
    """Write `table` as UTF-8 at full precision, without its index. An apostrophe escapes spreadsheet formulas."""

    def inert(value: object) -> object:
        if not isinstance(value, str) or _NUMBER.fullmatch(value):
            return value
        return _FORMULA.sub("'", re.sub(r"\r\n?", "\n", value))  # A lone CR would not be quoted, and so end the row.

    text = table.map(inert).rename(columns=inert).to_csv(index=False)
    with atomic(path, overwrite=True) as temporary:
        # Excel needs a byte order mark to read UTF-8, but other programs may take it for part of the first name.
        temporary.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))
