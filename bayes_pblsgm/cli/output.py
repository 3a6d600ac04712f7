"""The folder that a command writes into."""

import secrets
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.writing import user_path


class Output:
    """A results folder, checked before the fit. The command owns the files `names`; the last marks a finished run."""

    def __init__(self, folder: Path | None, default: str, names: Sequence[str], overwrite: bool) -> None:
        numbered = (Path(default if i == 1 else f"{default}-{i}") for i in count(1))
        self.folder = user_path(folder or next(path for path in numbered if overwrite or not path.exists()))
        self.names, self._overwrite = names, overwrite
        try:
            if taken := [path for path in self._existing() if path.is_dir() or not overwrite]:
                advice = "" if any(path.is_dir() for path in taken) else ", or add --overwrite"
                found = ", ".join(path.name for path in taken)
                raise InputError(f"{self.folder} already has {found}. Choose another --out{advice}.")
            self.folder.mkdir(parents=True, exist_ok=True)
            (trial := self.folder / f".{secrets.token_hex(4)}").touch()
            trial.unlink()
        except OSError as error:
            raise InputError(f"Cannot write into {self.folder}: {error.strerror}. Choose another --out.") from error

    def _existing(self) -> list[Path]:
        return [path for name in self.names if (path := self.folder / name).exists(follow_symlinks=False)]

    @contextmanager
    def staging(self) -> Iterator[Path]:
        """Yield a new folder, whose files then replace the earlier results. After a failure they stay in it."""
        try:
            staged, refusal = _new_folder(self.folder, "new-", private=bool(self._existing())), None
        except OSError as error:  # The drive filled up or went away during the fit.
            staged, refusal = temporary_folder(), error
        try:
            yield staged
            if refusal:
                raise refusal
            if any(path.is_dir() or not self._overwrite for path in self._existing()):  # Made during the fit.
                self.folder = staged
            else:
                self._replace_with(staged)
        except BaseException as error:
            kept = ", ".join(name for name in self.names if (staged / name).exists())
            where = f"The new results ({kept}) are kept in {staged}." if kept else "No new file was kept."
            if not isinstance(error, OSError):
                print(where, file=sys.stderr)
                raise
            cause = error.strerror or str(error).rstrip(".")
            if (staged / self.names[-1]).exists():
                where += " To replace the earlier ones, close any program that has them open, and move these there."
            name = f" ({Path(error.filename).name})" if error.filename else ""
            raise type(error)(f"Cannot write into {self.folder}: {cause}{name}. {where}") from error
        finally:
            with suppress(OSError):  # Only an empty folder is removed.
                staged.rmdir()

    def _replace_with(self, staged: Path) -> None:
        """Delete every earlier file before any new one moves in, so that two fits' files never mix."""
        for path in self._existing():
            # A file that is open in Excel, say, cannot be renamed, and so stops this before anything is deleted.
            path.rename(path.with_stem(f"{path.stem}-earlier-{secrets.token_hex(4)}")).rename(path)
            with suppress(OSError):  # There may be no such new file, and some drives have no permissions.
                shutil.copymode(path, staged / path.name)
        for path in reversed(self._existing()):
            if sys.platform == "win32":  # Windows does not delete a read-only file.
                path.chmod(stat.S_IWRITE)
            path.unlink()
        for name in self.names:
            if (staged / name).exists():
                (staged / name).replace(self.folder / name)


def temporary_folder() -> Path:
    """Make a private folder among the system's temporary files."""
    return _new_folder(Path(tempfile.gettempdir()), "pblsgm-", private=True)


def _new_folder(parent: Path, prefix: str, *, private: bool) -> Path:
    # On Windows, mkdir(0o700) and mkdtemp set an owner-only ACL, which files keep when they move out. chmod does not.
    folder = parent / f"{prefix}{secrets.token_hex(4)}"
    folder.mkdir(parents=True)
    if private:
        with suppress(OSError):
            folder.chmod(folder.stat().st_mode & ~0o077)
    return folder
