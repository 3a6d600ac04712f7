"""A saved fit loads as it was saved or not at all, and brings in no other file."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

import bayes_pblsgm as pb

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    pb.load(FIXTURES / "format2_nuts.nc").save(path)
    return path


def zeroed(content, start, size):
    return content[:start] + bytes(len(content[start : start + size])) + content[start + size :]


def start_of_draws(path):
    with h5py.File(path) as file:
        return path.read_bytes().rindex(file["parameters/means"][0, 0, :1].tobytes())


@pytest.mark.parametrize("size", [512, 4096])
def test_a_zeroed_block_anywhere_is_noticed(saved, tmp_path, size):
    whole, path = saved.read_bytes(), tmp_path / "fit.nc"
    # First the draws, which only a checksum guards, and then the file's end, which has the checksum itself.
    for start in (start_of_draws(saved), len(whole) - size, *range(0, len(whole), size)):
        if (content := zeroed(whole, start, size)) != whole:
            path.write_bytes(content)
            with pytest.raises(pb.InputError, match="damaged"):
                pb.load(path)


@pytest.mark.parametrize(("text", "other"), [(b'"time_origin": 0', b'"time_origin": 7'), (b"Reading", b"Leading")])
def test_a_changed_number_or_label_in_the_description_is_noticed(saved, tmp_path, text, other):
    (path := tmp_path / "fit.nc").write_bytes(saved.read_bytes().replace(text, other))
    with pytest.raises(pb.InputError, match="damaged"):
        pb.load(path)


def test_xarray_notices_damaged_numbers_too(saved, tmp_path):
    (path := tmp_path / "fit.nc").write_bytes(zeroed(saved.read_bytes(), start_of_draws(saved), 8))
    with xr.open_datatree(path) as tree, pytest.raises(OSError, match="filter"):
        tree["parameters/means"].load()


@pytest.mark.parametrize("kind", ["storage", "link", "virtual"])
def test_a_file_cannot_bring_in_another(kind, tmp_path, monkeypatch):
    path, own = shutil.copyfile(FIXTURES / "format2_ml.nc", tmp_path / "fit.nc"), str(tmp_path / "own.h5")
    with h5py.File(own, "w") as file:
        file["values"] = np.arange(8, dtype="u1")
    with h5py.File(path, "r+") as file:
        group = file.create_group("extra")
        if kind == "storage":
            group.create_dataset("notes", (8,), "u1", external=[(own, 0, 8)])
        elif kind == "link":
            group["notes"] = h5py.ExternalLink(own, "values")
        else:
            layout = h5py.VirtualLayout((8,), "u1")
            layout[:] = h5py.VirtualSource(own, "values", (8,))
            group.create_virtual_dataset("notes", layout)
    monkeypatch.setattr(h5py.Dataset, "__getitem__", lambda *_, **__: pytest.fail("Values were read."))
    with pytest.raises(pb.InputError, match=r"'extra/notes' .* another file"):
        pb.load(path)


@pytest.mark.parametrize("name", ["nuts", "draws", "classes", "groups"])
def test_a_fit_is_saved_though_arvizs_groups_cannot_be_computed(name, tmp_path, monkeypatch):
    def run_out_of_memory(fit):
        raise MemoryError

    fit = pb.load(FIXTURES / f"format2_{name}.nc")
    with monkeypatch.context() as patch, pytest.warns(pb.FitWarning, match="without ArviZ's groups.*MemoryError"):
        patch.setattr(pb.Fit, "idata", property(run_out_of_memory))
        fit.save(tmp_path / "fit.nc")
    loaded = pb.load(tmp_path / "fit.nc")
    assert loaded.summary().equals(fit.summary()) and str(loaded) == str(fit)
    if name != "nuts":  # Its exact knots would take seconds.
        xr.testing.assert_allclose(loaded.idata["posterior"].to_dataset(), fit.idata["posterior"].to_dataset())
