"""All that differs between the formats of saved fits.

| Format | What was new |
|---|---|
| 1 | |
| 2 | The correlated slab; chains that share starts; another method of removing fixed effects; `relative` factors |
| 3 | Several outcomes, multinomials and exposures, which older files simply lack |
| 4 | The learnt scale of the instruments, the rule on needed controls, and a fraction's edge that suits the data |
| 5 | Exogeneity by variable, improper priors, stated or learnt priors on direct effects, and overlapping samples |
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ivbma_jax.data.dataset import Dataset
from ivbma_jax.run.settings import MANY_CHAINS

FORMAT = 5


def upgrade_settings(version: int, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings that give today what these gave when files had this format."""
    settings = dict(settings)
    if version < 5 and settings["prior"].get("doubtful_instruments"):
        settings["prior"] = settings["prior"] | {"learn_direct_effects": False}
    if version < 4:
        settings["prior"] = settings["prior"] | {"learn_instruments": False, "keep_needed_controls": False}
        if families := settings.get("families"):
            stated = {"fraction": "fraction:0.001"}
            settings["families"] = {name: stated.get(text, text) for name, text in families.items()}
    if version < 2:
        settings["prior"] = settings["prior"] | {"slab": "independent"}
        settings["starts"] = settings["chains"] if settings["chains"] >= MANY_CHAINS else None
    return settings


def upgrade_data(meta: Mapping[str, Any]) -> dict[str, Any]:
    """Add to a data set's stored description what an earlier format did not record."""
    if not (encoding := meta.get("encoding")):
        return dict(meta)
    return {**meta, "encoding": encoding | {"factors": [_upgrade_factor(factor) for factor in encoding["factors"]]}}


def is_same_data(saved: Dataset, data: Dataset, version: int) -> bool:
    """Tell whether a checkpoint was made from these data. After absorbing, format 1 agrees only up to rounding.

    A file without the absorbed groups is compared on the rest. Its likelihood cannot have read them.
    """
    if saved.groups is None:
        data = dataclasses.replace(data, groups=None, observed=None)
    if version >= 2 or not data.absorbed:
        return saved.fingerprint() == data.fingerprint()
    old, new = (np.column_stack([each.y, each.x, each.z, each.w]) for each in (saved, data))
    if old.shape != new.shape or (abs(old - new) > 1e-6 * old.std(0)).any():
        return False
    return saved.fingerprint() == dataclasses.replace(data, y=saved.y, x=saved.x, z=saved.z, w=saved.w).fingerprint()


def _upgrade_factor(stored: Mapping[str, Any]) -> Mapping[str, Any]:
    """Mark as `relative` any factor whose value in a row might depend on other rows. Format 1 did not test that."""
    from ivbma_jax.data.encoding.allowlist import is_allowed
    from ivbma_jax.data.encoding.factors import Factor

    if "relative" in stored or stored["code"] is None:
        return stored
    is_lagged = Factor(stored["name"], stored["sources"], stored["code"]).is_lagged
    return {**stored, "relative": not (is_lagged or is_allowed(stored["code"]))}
