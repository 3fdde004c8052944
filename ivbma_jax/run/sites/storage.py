"""A pooled fit as one netCDF file, which ArviZ also opens. It holds no rows of the data."""

import contextlib
import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import xarray as xr

from ivbma_jax.run.saving.migrations import FORMAT, upgrade_settings
from ivbma_jax.run.saving.storage import digest, opened, unlabelled, write
from ivbma_jax.run.settings import Settings
from ivbma_jax.run.sites.posterior import PooledPosterior

_GROUP = "ivbma_sites"
_AXES = {
    "population_mean": ("chain", "draw", "variable"),
    "population_sd": ("chain", "draw", "variable"),
    "effect": ("chain", "draw", "site", "variable"),
    "new_site_effect": ("chain", "draw", "variable"),
}


def labelled(posterior: PooledPosterior) -> xr.Dataset:
    """Build ArviZ's group "posterior"."""
    chains, draws = posterior.draws["effect"].shape[:2]
    labels = {"chain": range(chains), "draw": range(draws), "site": posterior.sites, "variable": posterior.variables}
    variables = {name: (axes, posterior.draws[name]) for name, axes in _AXES.items()}
    return xr.Dataset(variables, labels, {"inference_library": "ivbma-jax"})


def save(posterior: PooledPosterior, path: str | os.PathLike) -> None:
    """Save a pooled fit."""
    fields = {field.name: getattr(posterior, field.name) for field in dataclasses.fields(posterior)}
    by_site, draws = fields.pop("by_site"), fields.pop("draws")
    meta = json.dumps(fields | {"settings": posterior.settings.to_dict()})
    rest = unlabelled(by_site)
    rest.attrs = {"format": FORMAT, "meta": meta, "sha256": digest(meta, by_site | draws)}
    write({"posterior": labelled(posterior), _GROUP: rest}, path)


def is_pooled(path: str | os.PathLike) -> bool:
    """Tell whether a file holds a pooled fit. One that cannot be read does not."""
    with contextlib.suppress(Exception):  # HDF5 reports damage in many ways
        if (file := Path(path).expanduser()).is_file():
            xr.open_dataset(file, group=_GROUP, engine="h5netcdf").close()
            return True
    return False


def load(path: str | os.PathLike) -> dict[str, Any]:
    """Read the fields of a `PooledPosterior`. Nothing in the file is evaluated.

    Raises:
        InputError: if the file is missing, damaged or of a later format.
    """
    with opened(path, _GROUP) as (tree, attrs):
        by_site, draws = (
            {str(name): values.to_numpy() for name, values in tree[group].data_vars.items()}
            for group in (_GROUP, "posterior")
        )
        if digest(attrs["meta"], by_site | draws) != attrs["sha256"]:
            raise ValueError("its checksum does not match")
        fields = json.loads(attrs["meta"])
    settings = Settings.from_dict(upgrade_settings(attrs["format"], fields["settings"]))
    return fields | {"settings": settings, "by_site": by_site, "draws": draws}
