"""A study's folder: one SQLite file, in which each fit is saved whole and once."""

import json
import os
import sqlite3
import zlib
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.writing import user_path

FILE = "study.sqlite"
_TABLES = """
CREATE TABLE IF NOT EXISTS settings (name TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS fits (
    condition TEXT, curve TEXT, method TEXT, replication INTEGER, result BLOB NOT NULL,
    PRIMARY KEY (condition, curve, method, replication)
);
"""

type Result = dict[str, Any]


class Key(NamedTuple):
    """Names one fit. The first three fields name its cell."""

    condition: str
    curve: str
    method: str
    replication: int


class Store:
    """A study's settings, as JSON, and its fits' results, as compressed JSON. Floats are kept exactly."""

    def __init__(self, connection: sqlite3.Connection, folder: Path) -> None:
        self._connection, self.folder = connection, folder

    def settings(self) -> dict[str, Any]:
        return {name: json.loads(value) for name, value in self._connection.execute("SELECT * FROM settings")}

    def require(self, settings: Mapping[str, Any]) -> None:
        """Record the new `settings`. If one differs from its recorded value, raise `InputError` and record none."""
        with self._connection:
            texts = {name: json.dumps(value) for name, value in settings.items()}
            self._connection.executemany("INSERT OR IGNORE INTO settings VALUES (?, ?)", texts.items())
            recorded = self.settings()
            for name, text in texts.items():
                if json.dumps(recorded[name]) != text:
                    raise InputError(
                        f"{self.folder} holds a study with other settings: "
                        f"{_difference(name, recorded[name], json.loads(text))}. Restore them, or use another folder."
                    )

    def finished(self) -> set[Key]:
        rows = self._connection.execute("SELECT condition, curve, method, replication FROM fits")
        return {Key(*row) for row in rows}

    def add(self, key: Key, result: Result) -> None:
        packed = zlib.compress(json.dumps(result).encode())
        with self._connection:  # Another run in this folder may have saved the same fit meanwhile.
            self._connection.execute("INSERT OR IGNORE INTO fits VALUES (?, ?, ?, ?, ?)", (*key, packed))

    def cells(self) -> list[tuple[str, str, str]]:
        """Each (condition, curve, method) that has a result."""
        query = "SELECT DISTINCT condition, curve, method FROM fits ORDER BY 1, 2, 3"
        return self._connection.execute(query).fetchall()

    def results(self, condition: str, curve: str, method: str) -> dict[int, Result]:
        """One cell's results, by replication."""
        query = "SELECT replication, result FROM fits WHERE condition = ? AND curve = ? AND method = ? ORDER BY 1"
        rows = self._connection.execute(query, (condition, curve, method)).fetchall()
        return {replication: json.loads(zlib.decompress(packed)) for replication, packed in rows}


@contextmanager
def open_store(folder: str | os.PathLike[str], *, create: bool = False) -> Iterator[Store]:
    path = user_path(folder) / FILE
    if create:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot write into {folder}: {error.strerror}. Choose another folder.") from error
    elif not path.is_file():
        raise InputError(f"{folder} holds no study: it has no {FILE}.")
    try:
        with closing(sqlite3.connect(path, timeout=60)) as connection:
            if create:
                connection.executescript(_TABLES)
            yield Store(connection, path.parent)
    except sqlite3.DatabaseError as error:
        raise InputError(f"Cannot use {path} as a study's results: {error}.") from error


def _difference(name: str, old: Any, new: Any) -> str:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in new | old:
            if json.dumps(old.get(key)) != json.dumps(new.get(key)):
                return _difference(f"{name}, {key}", old.get(key), new.get(key))
    return f"{name} differs" if isinstance(old, list | dict) else f"{name} was {old}, and is now {new}"
