"""A checkpoint is a saved fit that is rewritten as the run goes on."""

import os
import time
import warnings
from pathlib import Path

import jax

from ivbma_jax.data.dataset import Dataset
from ivbma_jax.errors import DataWarning, InputError
from ivbma_jax.run.posterior import Posterior
from ivbma_jax.run.saving.migrations import is_same_data, upgrade_settings
from ivbma_jax.run.settings import Settings

_LEAST_SECONDS = 2.0
_WORK_PER_WRITE = 10  # so that writing takes at most a tenth of the time


class Checkpoint:
    """The file to which one run saves itself, and from which it resumes."""

    def __init__(self, path: str | os.PathLike) -> None:
        self._path, self._due = Path(path).expanduser(), 0.0
        if not self._path.parent.is_dir():
            raise InputError(f"The checkpoint's folder {str(self._path.parent)!r} does not exist. Create it first.")

    def resume(self, data: Dataset, settings: Settings, any_warmup: bool = False) -> Posterior | None:
        """Read what an earlier run of this very fit left, if anything. An earlier release's run goes on as it began.

        Raises:
            InputError: if the file belongs to other data or settings. `any_warmup` allows another warm-up.
        """
        from ivbma_jax.run.saving.storage import read

        if not self._path.exists():
            return None
        version, fields = read(self._path)
        earlier = Posterior(**fields)
        may_differ = {"batch", "warmup"} if any_warmup else {"batch"}
        theirs, ours = earlier.settings.to_dict(), upgrade_settings(version, settings.to_dict())
        differences = [name for name in ours if name not in may_differ and ours[name] != theirs[name]]
        if not is_same_data(earlier.data, data, version):
            differences.append("data")
        if differences:
            raise InputError(
                f"The checkpoint {str(self._path)!r} belongs to a fit with other {' and '.join(differences)}. "
                "It was left as it is; give this fit another path."
            )
        today = settings.prior.to_dict()
        if changed := [f"{name}={value!r}" for name, value in theirs["prior"].items() if value != today[name]]:
            message = f"The checkpoint {str(self._path)!r} is an earlier release's, and goes on under "
            message += f"{', '.join(changed)}."
            warnings.warn(f"{message} Give another path for a fit under today's prior.", DataWarning, stacklevel=5)
        return earlier

    @property
    def due(self) -> bool:
        """Whether it is time to write again."""
        return time.monotonic() >= self._due

    def write(self, posterior: Posterior) -> None:
        """Save the run so far, and set the time of the next write."""
        from ivbma_jax.run.saving.storage import save

        began = time.monotonic()
        if jax.process_index() == 0:
            save(posterior, self._path)
        now = time.monotonic()
        self._due = now + max(_LEAST_SECONDS, _WORK_PER_WRITE * (now - began))
