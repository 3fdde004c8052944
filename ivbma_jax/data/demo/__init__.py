"""The data of `ivbma demo`. The NOTICE file beside this one gives their source and licence."""

from importlib import resources

import pandas as pd

from ivbma_jax.data.files import read_table


def card() -> pd.DataFrame:
    """Load Card's (1995) data on the return to schooling, which come with the package.

    Returns:
        A frame of 3,010 young men. It has their log wage (`lwage`), their years of schooling (`educ`), whether they
        grew up near a two-year or a four-year college (`nearc2`, `nearc4`), and controls such as `exper`.

    Example:
        ```python
        from ivbma_jax.data.demo import card

        fit = ivb.fit("lwage ~ exper + black + south + [educ ~ nearc2 + nearc4]", card())
        ```
    """
    with resources.as_file(resources.files(__name__) / "card.csv") as path:
        return read_table(path)
