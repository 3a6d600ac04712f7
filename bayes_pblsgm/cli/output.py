"""The folder that a command writes into."""

import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from bayes_pblsgm.errors import InputError


class Output:
    """Checked when it is made, so that no fit is lost to a folder that cannot take it.

    `names` are the files that the command owns there. The last of them marks a finished run.
    """

    def __init__(self, folder: Path | None, default: str, names: Sequence[str], overwrite: bool) -> None:
        numbered = (Path(default if i == 1 else f"{default}-{i}") for i in count(1))
        self.folder = folder or next(path for path in numbered if overwrite or not path.exists())
        self._names, self._overwrite = names, overwrite
        try:
            if taken := self._taken():
                raise InputError(f"{self.folder} already has {taken}. Choose another --out, or add --overwrite.")
            self.folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.folder).close()
        except OSError as error:
            raise InputError(f"Cannot write into {self.folder}: {error.strerror}. Choose another --out.") from error

    def _taken(self) -> str:
        paths = (self.folder / name for name in self._names)
        return ", ".join(path.name for path in paths if path.is_dir() or (path.exists() and not self._overwrite))

    @contextmanager
    def staging(self) -> Iterator[Path]:
        """Yield a folder to write into. Its files replace the earlier ones only when all are whole."""
        staged = Path(tempfile.mkdtemp(prefix=".unfinished-", dir=self.folder))
        try:
            yield staged
            if self._taken():  # Another run finished here meanwhile. Keep both.
                self.folder = Path(tempfile.mkdtemp(prefix="also-", dir=self.folder))
            for name in reversed(self._names):
                (self.folder / name).unlink(missing_ok=True)
            for name in self._names:
                with suppress(FileNotFoundError):
                    (staged / name).replace(self.folder / name)
        finally:
            shutil.rmtree(staged, ignore_errors=True)
