"""The folder that a command writes into."""

import os
import secrets
import stat
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.writing import copy_permissions, move_if_possible, user_path


class Output:
    """Checked when it is made, so that no fit is lost to a folder that cannot take it.

    `names` are the files that the command owns there. The last of them marks a finished run.
    """

    def __init__(self, folder: Path | None, default: str, names: Sequence[str], overwrite: bool) -> None:
        numbered = (Path(default if i == 1 else f"{default}-{i}") for i in count(1))
        self.folder = user_path(folder or next(path for path in numbered if overwrite or not path.exists()))
        self.names, self._overwrite = names, overwrite
        try:
            if taken := self._taken():
                folders = any(path.is_dir() for path in taken)  # Which --overwrite does not replace.
                advice = "Choose another --out" if folders else "Choose another --out, or add --overwrite"
                raise InputError(f"{self.folder} already has {', '.join(path.name for path in taken)}. {advice}.")
            trial = _private_folder(self.folder, ".unfinished-")
            try:
                (trial / names[-1]).touch()
            finally:
                _remove(trial)
        except OSError as error:
            raise InputError(f"Cannot write into {self.folder}: {error.strerror}. Choose another --out.") from error

    def _taken(self) -> list[Path]:
        paths = (self.folder / name for name in self.names)
        return [path for path in paths if path.is_dir() or (path.exists() and not self._overwrite)]

    @contextmanager
    def staging(self) -> Iterator[Path]:
        """Yield a folder to write into, with `atomic` for all but the last file.

        Its files replace the earlier ones all together or not at all. After a failure or Ctrl-C the whole
        ones are kept in a folder of their own, and the user is told where.
        """
        try:
            staged = _private_folder(self.folder, ".unfinished-")
        except OSError:  # The drive went away during the fit, or filled up.
            staged = refuge()
        whole = False
        try:
            yield staged
            whole = True
            if self._taken():  # Another run finished here meanwhile. Keep both.
                self.folder = move_if_possible(staged, _unused(staged.parent, "also-"))
                return
            earlier = self._swap(staged)
        except BaseException as error:
            whereabouts = self._keep(staged, whole)
            if isinstance(error, OSError):
                raise type(error)(f"Cannot write into {self.folder}: {self._cause(error)}. {whereabouts}") from error
            print(whereabouts, file=sys.stderr)
            raise
        _remove(staged)
        _remove(earlier)
        if earlier.exists():
            print(f"Warning: some earlier results could not be deleted. They are in {earlier}.", file=sys.stderr)

    def _swap(self, staged: Path) -> Path:
        """Move the earlier files aside, into the folder that is returned, and the new ones into their place."""
        earlier = _private_folder(self.folder, "earlier-")
        old = [name for name in reversed(self.names) if os.path.lexists(self.folder / name)]
        new = [name for name in self.names if (staged / name).exists()]
        moves = [(self.folder / name, earlier / name) for name in old]
        moves += [(staged / name, self.folder / name) for name in new]
        try:
            for name in new:
                copy_permissions(self.folder / name, staged / name)
            for source, destination in moves:
                source.replace(destination)
        except BaseException:
            self._undo(moves, earlier)
            raise
        return earlier

    def _undo(self, moves: list[tuple[Path, Path]], earlier: Path) -> None:
        """The disk says which moves were made, as Ctrl-C could come between a move and any note of it."""
        try:
            for source, destination in reversed(moves):
                if not os.path.lexists(source):
                    destination.replace(source)
        except BaseException:  # Going on would mix the files of two fits.
            print(
                f"Warning: not every file could be moved back. Earlier results are in {earlier}, "
                f"and {self.folder} has the rest of either them or the new ones.",
                file=sys.stderr,
            )
            raise
        _remove(earlier)

    def _cause(self, error: OSError) -> str:
        reason, name = error.strerror or str(error).rstrip("."), Path(str(error.filename)).name
        return f"{reason} ({name})" if name in self.names else reason

    def _keep(self, staged: Path, whole: bool) -> str:
        """Bring into view what was written, and say where it is."""
        if not whole:
            with suppress(OSError):  # It may be cut short, and would mark a finished run.
                (staged / self.names[-1]).unlink()
        written = ", ".join(name for name in self.names if os.path.exists(staged / name))
        if not written:
            with suppress(OSError):
                staged.rmdir()
            return "No new file was kept."
        kept = move_if_possible(staged, _unused(staged.parent, "new-"))
        advice = " To replace the earlier ones, close any program that has them open, and move these there."
        return f"The new results ({written}) are kept in {kept}.{advice if whole else ''}"


def refuge() -> Path:
    """A new private folder among the system's temporary files, for results that their own folder cannot take."""
    return _private_folder(Path(tempfile.gettempdir()), "pblsgm-")


def _unused(parent: Path, prefix: str) -> Path:
    return parent / f"{prefix}{secrets.token_hex(4)}"


def _private_folder(parent: Path, prefix: str) -> Path:
    """On Windows, `tempfile` would take a `PermissionError` for a name in use, and try two billion others."""
    folder = _unused(parent, prefix)
    folder.mkdir(0o700, parents=True)
    return folder


def _remove(folder: Path) -> None:
    """Delete a folder of plain files, as far as that is allowed."""
    for path in folder.glob("*"):
        with suppress(OSError):
            if sys.platform == "win32":  # Which deletes no read-only file.
                path.chmod(stat.S_IWRITE)
            path.unlink()
    with suppress(OSError):
        folder.rmdir()
