"""From a file, a frame or arrays to a checked `Dataset`. Nothing here imports JAX.

| Part | Job |
|---|---|
| `files/` | Reads a file as a frame |
| `frames/` | Reads any frame's columns as numbers or categories |
| `formula/`, `arrays.py`, `summaries.py` | Build a `Dataset` from a formula, bare arrays or published estimates |
| `encoding/` | Turns a frame's columns into a model's, for the fitted rows and for new ones |
| `checks/` | Refuses bad input, and notes doubtful input |
| `projections/` | Removes fixed effects, and computes leave-out fitted values |
| `dataset.py`, `names.py`, `reduction.py` | The arrays, their names, and their sufficient statistics |
| `storage.py` | What a saved fit holds of a `Dataset` |
"""
