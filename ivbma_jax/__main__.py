"""`python -m ivbma_jax` is the `ivbma` command."""

import sys

from .cli import main

sys.exit(main())
