"""Write files whole or not at all, and keep text from turning into a spreadsheet formula."""

import errno
import os
import re
import secrets
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from bayes_pblsgm.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_ACCESS_LIST = "system.posix_acl_access"
# A spreadsheet that splits on semicolons or tabs does not see a cell's quotes, so a cell may also begin inside one.
_FORMULA = re.compile(r"""(?:^|(?<=[;\t\n]))(?=[\s"]*[-+=@－＋＝＠])""")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


def user_path(path: str | os.PathLike[str]) -> Path:
    """With ``~`` expanded. `Path.expanduser` would raise an error for a plain name such as ``~draft.nc``."""
    return Path(os.path.expanduser(path))


@contextmanager
def atomic(path: str | os.PathLike[str], *, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary path, which takes the place and the permissions of `path` once it is written.

    If it cannot take that place, it is kept beside it, and the error says where.
    """
    target = user_path(path)
    if target.is_dir():
        raise InputError(f"{target} is a folder. Give the name of a file.")
    if target.exists() and not overwrite:
        raise InputError(f"{target} exists already. Choose another name, or pass overwrite=True.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {target}: there is no folder {target.parent}.")
    token = secrets.token_hex(4)
    temporary = target.with_name(f".{token}.{target.name}")
    try:
        temporary.touch(0o600 if target.exists() else 0o666, exist_ok=False)  # The earlier file may be private.
    except OSError as error:
        raise type(error)(f"Cannot write into {target.parent}: {error.strerror}. Choose another folder.") from error
    try:
        yield temporary
    except BaseException:
        temporary.unlink(missing_ok=True)
        raise
    try:
        copy_permissions(target, temporary)
        temporary.replace(target)
    except OSError as error:
        kept = move_if_possible(temporary, target.with_stem(f"{target.stem}-new-{token}"))
        raise type(error)(
            f"Cannot replace {target}: {error.strerror}. It is unchanged, and the new file is {kept}. "
            "Close any program that has the earlier file open, and move the new one over it."
        ) from error


def move_if_possible(path: Path, destination: Path) -> Path:
    """Return where `path` is afterwards."""
    try:
        return path.rename(destination)
    except OSError:
        return path


def copy_permissions(earlier: Path, new: Path) -> None:
    """Open `new` to those who may open `earlier`, if that exists, and to nobody else."""
    if not earlier.exists():
        return
    status = earlier.stat()
    mode = stat.S_IMODE(status.st_mode)
    if sys.platform != "win32":
        with suppress(OSError):  # Only root may give a file away.
            os.chown(new, status.st_uid, -1)
        try:
            if new.stat().st_gid != status.st_gid:
                os.chown(new, -1, status.st_gid)
            _copy_access_list(earlier, new)
        except OSError:
            mode &= ~stat.S_IRWXG  # These rights would go to other people.
    with suppress(OSError):  # Some drives have no permissions.
        new.chmod(mode)


def _copy_access_list(earlier: Path, new: Path) -> None:
    if sys.platform == "linux":
        try:
            if _ACCESS_LIST in os.listxattr(earlier):
                os.setxattr(new, _ACCESS_LIST, os.getxattr(earlier, _ACCESS_LIST))
            elif _ACCESS_LIST in os.listxattr(new):  # Inherited from the folder.
                os.removexattr(new, _ACCESS_LIST)
        except OSError as error:
            if error.errno != errno.ENOTSUP:
                raise


def write_csv(table: "pd.DataFrame", path: Path) -> None:
    """UTF-8 at full precision, without the index. An apostrophe goes before text that a spreadsheet would run."""

    def inert(value: object) -> object:
        if not isinstance(value, str) or _NUMBER.fullmatch(value):
            return value
        return _FORMULA.sub("'", re.sub(r"\r\n?", "\n", value))  # A lone CR would not be quoted, and so end the row.

    text = table.map(inert).rename(columns=inert).to_csv(index=False)
    with atomic(path, overwrite=True) as temporary:
        # Excel needs a byte order mark to read UTF-8, but other programs may take it for part of the first name.
        temporary.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))
