"""Standard output and error that do not raise, so that a closed pipe or terminal cannot cost a fit."""

import os
from contextlib import suppress
from typing import Any, TextIO


class TolerantStream:
    """A wrapper of `stream` that drops text which cannot be written, and records the `error`."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self.error: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
        except OSError as error:
            self._abandon(error)
        return len(text)

    def flush(self) -> None:
        try:
            self._stream.flush()
        except OSError as error:
            self._abandon(error)

    def _abandon(self, error: OSError) -> None:
        self.error = error
        # Python would flush it again at exit, and then change the exit status.
        with suppress(OSError), open(os.devnull, "w") as null:
            os.dup2(null.fileno(), self._stream.fileno())
