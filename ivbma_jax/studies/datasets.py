"""The paper's two data sets. They are under the GPL, so they are fetched on first use and not shipped."""

import os
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ivbma_jax.errors import InputError, nearest

SOURCE = "https://raw.githubusercontent.com/cran/ivbma/e2acf5c35e41e0ddd9e3b7dc7014bc06a1518ddc/data"
FOLDER_VARIABLE = "IVBMA_DATA"
_TIMEOUT_SECONDS = 30


@dataclass(frozen=True)
class Application:
    """One of the paper's data sets. `APPLICATIONS` holds them, under "growth" and "margarine".

    Each role lists its columns between spaces, in the order of the R file and under the names in the paper's tables.

    Attributes:
        outcome: the outcome's column.
        endogenous: the endogenous variables.
        instruments: the candidate instruments.
        controls: the candidate controls.
        rows: the number of complete rows.
        sha256: the checksum of the R file.
    """

    outcome: str
    endogenous: str
    instruments: str
    controls: str
    rows: int
    sha256: str

    @property
    def columns(self) -> list[str]:
        """Every column, in the order of the R file."""
        return f"{self.outcome} {self.endogenous} {self.instruments} {self.controls}".split()

    @property
    def formula(self) -> str:
        """The paper's model, as a formula for `fit`."""
        w, x, z = (" + ".join(role.split()) for role in (self.controls, self.endogenous, self.instruments))
        return f"{self.outcome} ~ {w} + [{x} ~ {z}]"


APPLICATIONS = {
    "growth": Application(
        outcome="LogIncome",
        endogenous="RuleofLaw Integration",
        instruments="SettlerMortality TradeShares EnglishFrac EuropeanFrac",
        controls="Dist_Equ Lat_Am Sub_Africa E_Asia Legor_fr Catholic Muslim Protestant Tropics SeaAccess "
        "Oil Frost_Day Frost_Area Malaria94 MeanTemp Area Population PolicyOpen",
        rows=54,
        sha256="ff074d7ba2e2b0048ef92022d1d5240522d9ef95ae851e08ee6aaee0be89e519",
    ),
    "margarine": Application(
        outcome="LogShare",
        endogenous="LogPrice",
        instruments="WPLag6 WPLag5 WPLag4 WPLag3 WPLag2 WPLag1 WP CPIFood CPIUrb",
        controls="Feature Display Brand2 Brand3 Brand4 InterHol WeekHol Temp Unemploy",
        rows=468,
        sha256="65cb4a4d54cf105a2f008a750e0bcdfc6a474b0239b4e572bef953687ada105d",
    ),
}


def load(name: str) -> pd.DataFrame:
    """Load one of the paper's data sets.

    They come from NAME.RData or NAME.csv in the folder that `IVBMA_DATA` names. If it is not set, they are
    downloaded once, checked against their checksum, and kept in the user's cache folder.

    Args:
        name: "growth" or "margarine".

    Returns:
        A frame with the columns of `APPLICATIONS[name].formula`.

    Raises:
        InputError: if the name is unknown, or the file is missing, is damaged or cannot be downloaded.

    Example:
        ```python
        from ivbma_jax.studies.datasets import APPLICATIONS, load

        fit = ivb.fit(APPLICATIONS["growth"].formula, load("growth"), prior="paper")
        ```
    """
    if name not in APPLICATIONS:
        raise InputError(f"There is no data set {name!r}. {nearest(name, APPLICATIONS)}")
    application, folder = APPLICATIONS[name], os.environ.get(FOLDER_VARIABLE)
    file = _find(name, Path(folder).expanduser()) if folder else _download(name)
    try:
        data = pd.read_csv(file) if file.suffix == ".csv" else _read_r(file, name)
        data = data[application.columns].astype(float)
        if len(data.dropna()) != application.rows:
            raise ValueError(f"it needs {application.rows} complete rows")
    except Exception as error:  # rdata reports damage in many ways
        raise InputError(
            f"{str(file)!r} is not the paper's {name} data ({' '.join(str(error).split())[:200]}). "
            f"Replace it with {_address(name)}."
        ) from error
    return data


def _address(name: str) -> str:
    return f"{SOURCE}/{name}.RData"


def _find(name: str, folder: Path) -> Path:
    """Find a data set's file in the user's folder."""
    for file in (folder / f"{name}.RData", folder / f"{name}.csv"):
        if file.is_file():
            return file
    raise InputError(
        f"{FOLDER_VARIABLE} names {str(folder)!r}, which holds neither {name}.RData nor {name}.csv. "
        f"Put {_address(name)} there, or unset {FOLDER_VARIABLE} to download it."
    )


def _cache() -> Path:
    """Return the folder in which downloads are kept."""
    import platformdirs

    return platformdirs.user_cache_path("ivbma-jax", appauthor=False) / "data"


def _download(name: str) -> Path:
    """Download a data set's file unless it is in the cache, and check it against its checksum."""
    import pooch

    remedy = f"Save {_address(name)} in a folder, and set {FOLDER_VARIABLE} to that folder."
    logger = pooch.get_logger()
    was_disabled, logger.disabled = logger.disabled, True  # so that a failure is one line
    try:
        file = pooch.retrieve(
            _address(name),
            known_hash=f"sha256:{APPLICATIONS[name].sha256}",
            fname=f"{name}.RData",
            path=_cache(),
            downloader=pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS),
        )
    except OSError as error:
        raise InputError(
            f"Cannot download the {name} data ({type(error).__name__}); you may be offline. {remedy}"
        ) from error
    except ValueError as error:
        raise InputError(f"The downloaded {name} data do not match their checksum. {remedy}") from error
    finally:
        logger.disabled = was_disabled
    return Path(file)


def _read_r(file: Path, name: str) -> pd.DataFrame:
    """Read an R file that holds one list of Y, X, Z and W, and drop W's column of ones."""
    import rdata

    with warnings.catch_warnings(action="ignore"):  # the files do not state their encoding
        parts = rdata.read_rda(file)[name]
    values = np.column_stack([np.asarray(parts[role], float) for role in "YXZW"])
    return pd.DataFrame(values[:, (values != 1).any(0)], columns=APPLICATIONS[name].columns)
