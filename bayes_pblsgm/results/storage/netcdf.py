"""netCDF files that are checked before they are read: for damage, and for references to other files.

Arrays of numbers carry HDF5's Fletcher-32 checksum, which any reader verifies. That leaves out strings, scalars and
attributes, passes a chunk that is all zeros, and comes too late for the heap of strings, whose damage makes HDF5 loop
for ever. So the file also ends with a SHA-256 of all that comes before, where HDF5 does not look.
"""

from hashlib import sha256
from pathlib import Path

import h5py
import xarray as xr

from bayes_pblsgm.errors import InputError

# The root group's comment. Unlike an attribute, it does not pass to a copy that xarray writes without the digest.
_SEALED = b"The last 32 bytes of this file are the SHA-256 of the others."
_DIGEST_SIZE, _BLOCK = sha256().digest_size, 2**20


def write_tree(tree: xr.DataTree, path: Path) -> None:
    encoding = {
        node.path: {name: {"fletcher32": True} for name, x in node.variables.items() if x.dtype.kind in "biuf"}
        for node in tree.subtree
    }
    tree.to_netcdf(path, engine="h5netcdf", encoding=encoding)
    with h5py.File(path, "r+") as file:
        file.id.set_comment(b".", _SEALED)
    digest = _digest(path, path.stat().st_size)
    with path.open("ab") as stream:
        stream.write(digest)


def read_tree(path: Path) -> xr.DataTree:
    try:
        with h5py.File(path, "r") as file:
            if file.id.get_comment(b".") == _SEALED:
                _verify(path)
            if name := file.visititems_links(lambda name, link: name if _leads_outside(file, name, link) else None):
                raise InputError(
                    f"{path} was not read, because its entry {name!r} is a link or takes its values from another "
                    "file, which could be one of yours. No fit is saved that way: ask for the original file."
                )
        return xr.load_datatree(path, engine="h5netcdf")
    except InputError:
        raise
    except (OSError, LookupError, RuntimeError, TypeError, ValueError) as error:  # h5py has these for HDF5's errors.
        raise InputError(f"{path} is damaged, or is not a saved fit: {error}") from error


def _leads_outside(file: h5py.File, name: str, link: object) -> bool:
    if not isinstance(link, h5py.HardLink):
        return True
    item = file[name]
    return isinstance(item, h5py.Dataset) and bool(item.external or item.is_virtual)


def _verify(path: Path) -> None:
    size = path.stat().st_size - _DIGEST_SIZE
    with path.open("rb") as stream:
        stream.seek(size)
        if stream.read() != _digest(path, size):
            raise InputError(f"{path} is damaged: it fails its checksum. Use another copy, or fit the model again.")


def _digest(path: Path, size: int) -> bytes:
    """The SHA-256 of the first `size` bytes."""
    digest = sha256()
    with path.open("rb") as stream:
        for start in range(0, size, _BLOCK):
            digest.update(stream.read(min(_BLOCK, size - start)))
    return digest.digest()
