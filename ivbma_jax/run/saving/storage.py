"""The saved fit: one netCDF file, which ArviZ also opens. docs/long-runs.md describes the format."""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ivbma_jax.data.dataset import Dataset
from ivbma_jax.errors import InputError
from ivbma_jax.run.atomic import replacing
from ivbma_jax.run.posterior import Posterior
from ivbma_jax.run.saving.labelled import groups
from ivbma_jax.run.saving.migrations import FORMAT, upgrade_data, upgrade_settings
from ivbma_jax.run.settings import Settings

_DERIVED = ("outcome_size", "first_stage_size", "acceptance_rate")  # for ArviZ; they are not read back


def save(posterior: Posterior, path: str | os.PathLike) -> None:
    """Save a fit."""
    data_meta, data_arrays = posterior.data.to_storage()
    iteration, states = posterior.position
    arrays = {f"data_{name}": array for name, array in data_arrays.items()}
    arrays |= {f"state_{name}": leaf for name, leaf in states.items()}
    arrays |= {f"prior_{name}": values for name, values in posterior.prior_draws.items()}
    meta = json.dumps({"settings": posterior.settings.to_dict(), "iteration": iteration, "data": data_meta})
    resumable = unlabelled(arrays)
    resumable.attrs = {"format": FORMAT, "meta": meta, "sha256": digest(meta, arrays | posterior.draws)}
    write(groups(posterior) | {"ivbma": resumable}, path)


def unlabelled(arrays: Mapping[str, np.ndarray]) -> xr.Dataset:
    """Make a group of arrays that share no axes."""
    return xr.Dataset(
        {name: ([f"{name}_{axis}" for axis in range(array.ndim)], array) for name, array in arrays.items()}
    )


def write(by_name: Mapping[str, xr.Dataset], path: str | os.PathLike) -> None:
    """Write some groups beside the target and then rename the file, so that the target is always a whole file."""
    path = Path(path).expanduser()
    try:
        with replacing(path) as temporary:
            xr.DataTree.from_dict(by_name).to_netcdf(temporary, engine="h5netcdf")
    except OSError as error:
        raise InputError(
            f"Cannot write {str(path)!r}: {os.strerror(error.errno or 0)}. Choose another path."
        ) from error


def load(path: str | os.PathLike) -> dict[str, Any]:
    """Read the fields of a `Posterior` from a saved fit. Nothing in the file is evaluated."""
    return read(path)[1]


def read(path: str | os.PathLike) -> tuple[int, dict[str, Any]]:
    """Read a saved fit's format, and the fields of its `Posterior`.

    Raises:
        InputError: if the file is missing, damaged or of a later format.
    """
    with opened(path, "ivbma") as (tree, attrs):
        arrays, posterior, statistics = (
            {str(key): value.to_numpy() for key, value in tree[group].data_vars.items() if key not in _DERIVED}
            for group in ("ivbma", "posterior", "sample_stats")
        )
        draws = {
            key: value.view(bool) if key.endswith("included") else value
            for key, value in (posterior | statistics).items()
        }
        if digest(attrs["meta"], arrays | draws) != attrs["sha256"]:
            raise ValueError("its checksum does not match")
        meta = json.loads(attrs["meta"])

    def part(prefix: str) -> dict[str, np.ndarray]:
        return {key.removeprefix(prefix): value for key, value in arrays.items() if key.startswith(prefix)}

    data = Dataset.from_storage(upgrade_data(meta["data"]), part("data_"))
    settings = Settings.from_dict(upgrade_settings(attrs["format"], meta["settings"]))
    return int(attrs["format"]), {
        "data": data,
        "settings": settings,
        "model": settings.model(data),
        "draws": draws,
        "position": (meta["iteration"], part("state_")),
        "prior_draws": part("prior_"),
    }


@contextlib.contextmanager
def opened(path: str | os.PathLike, group: str) -> Iterator[tuple[xr.DataTree, dict[Any, Any]]]:
    """Open a saved file, with the attributes of the group that gives its format. Any failure within means damage.

    Raises:
        InputError: if the file is missing, damaged or of a later format.
    """
    name, path = repr(os.fspath(path)), Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"There is no file {name}. Check the path.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", decode_times=False, decode_timedelta=False) as tree:
            attrs = dict(tree[group].attrs)
            if attrs["format"] > FORMAT:
                raise InputError(
                    f"{name} was saved in format {attrs['format']} by a later ivbma-jax. Upgrade to open it."
                )
            yield tree, attrs
    except InputError:
        raise
    except Exception as error:  # HDF5 reports damage in many ways
        raise InputError(
            f"{name} is damaged or is not a saved fit ({type(error).__name__}). It was left as it is; "
            "fit again to another path."
        ) from error


def digest(meta: str, arrays: Mapping[str, np.ndarray]) -> str:
    """Compute the checksum of a file's contents."""
    checksum = hashlib.sha256(meta.encode())
    for name in sorted(arrays):
        array = arrays[name]
        checksum.update(name.encode())
        checksum.update(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).reshape(-1).view(np.uint8).data)
    return checksum.hexdigest()
