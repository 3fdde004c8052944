"""Save samples with the installed ivbma-jax, for every later version to open. Run it once for each new format:

    python tests/fitting/saved/make.py format3 --skip probit censored t mixture

Each fit goes to FOLDER/CASE.nc, with its summary and predictions beside it, and the public names to names.json.
A folder stands for users' files and programs, so an existing one is never rewritten.
"""

import argparse
import contextlib
import dataclasses
import inspect
import io
import json
import re
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import ivbma_jax as ivb
from ivbma_jax import cli

TERMS = "w1 + w2 + [x ~ z1 + z2]"
SPARE = [f"s{index}" for index in range(10)]
CASES = {
    "probit": (f"employed ~ {TERMS}", {"families": {"employed": "probit"}}),
    "censored": (f"hours ~ {TERMS}", {"families": {"hours": ivb.Censored(0, 3)}}),
    "t": (f"y ~ {TERMS}", {"errors": "t"}),
    "mixture": (f"y ~ {TERMS}", {"errors": "mixture", "components": 3}),
    "ordered": (f"grade ~ {TERMS}", {"families": {"grade": "ordered"}}),
    "count": (f"visits ~ {TERMS}", {"families": {"visits": "count"}, "exposure": "size"}),
    "multinomial": (f"mode ~ {TERMS}", {"families": {"mode": "multinomial"}}),
    "outcomes": (f"y + v ~ {TERMS}", {"absorb": "unit"}),
    "plain": ("y ~ x + w1 + w2", {}),
    "survey": (f"employed ~ {TERMS}", {"families": {"employed": "probit"}, "robust": True, "weights": "size"}),
    "exogeneity": ("y ~ w1 + [x + v ~ z1 + z2 + w2]", {"prior": ivb.Prior(exogeneity="each")}),
    "pleiotropy": (f"y ~ w1 + [x ~ z1 + {' + '.join(SPARE)}]", {"prior": ivb.Prior(doubtful_instruments=True)}),
    "panel": (f"y ~ {TERMS}", {"absorb": "unit", "weights": "size"}),
}


def frame():
    random = np.random.default_rng(0)
    z1, z2, w1, w2, eta, nu = random.normal(size=(6, 60))
    x = z1 + 0.2 * z2 + 0.5 * w1 + eta
    y = 0.5 + 0.5 * x + w1 + 0.6 * eta + 0.8 * nu
    columns = {"y": y, "employed": (y > 0.5) * 1, "hours": y.clip(0, 3), "x": x, "z1": z1, "z2": z2, "w1": w1, "w2": w2}
    columns |= {"unit": np.tile(list("abcde"), 12), "size": random.integers(1, 4, 60)}
    v = w2 - 0.5 * x + 0.5 * nu + random.normal(size=60)
    columns |= {"v": v, "grade": np.digitize(y, [0, 1.5]), "visits": random.poisson(columns["size"] * np.exp(y / 2))}
    columns |= {"mode": np.array(["bus", "car", "walk"])[np.argmax([0 * y, y, v], 0)]}
    return pd.DataFrame(columns | {name: 0.3 * z1 + random.normal(size=60) for name in SPARE}).round(3)


def predictions(fit, rows):
    """Both kinds in one table, with a single level of columns however many outcomes there are."""
    table = pd.concat({kind: fit.predict(rows, kind=kind) for kind in ("forecast", "causal")}, names=["kind", "row"])
    return table.set_axis(table.columns.map(" ".join), axis=1) if table.columns.nlevels > 1 else table


def public_names(fit):
    """What a program can reach from the package and a fit: attributes, keywords and the command's flags."""
    import jax

    model = ivb.Model.from_arrays(fit.data.y, fit.data.x, fit.data.z, fit.data.w)
    state, info = jax.eval_shape(lambda key: ivb.step(key, ivb.init(key, model), model), jax.random.key(0))
    objects = {"ivb": ivb, "fit": fit, "model": model, "state": state, "info": info, "prior": ivb.Prior()}
    objects |= {"layout": model.layout, "likelihood": model.likelihood, "censored": ivb.Censored(0, 1)}
    objects |= {"settings": fit.settings, "convergence": fit.convergence}
    names = {}
    for label, value in objects.items():
        fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        names[label] = sorted(name for name in {*dir(value), *fields} if not name.startswith("_"))
        for name in names[label]:
            if callable(getattr(value, name)) and (label == "ivb" or name not in fields):
                with contextlib.suppress(ValueError):  # an exception class has no signature
                    parameters = inspect.signature(getattr(value, name)).parameters.values()
                    names[f"{label}.{name}()"] = [each.name for each in parameters if "VAR" not in each.kind.name]
    for command in ("fit", "fit-summary", "demo", "reproduce"):
        with contextlib.redirect_stdout(text := io.StringIO()), contextlib.suppress(SystemExit):
            cli.main([command, "--help"])
        names[f"ivbma {command}"] = sorted(set(re.findall(r"^  (--[a-z-]+)", text.getvalue(), re.M)))
    return names


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder")
    parser.add_argument(
        "--skip", nargs="*", default=[], choices=CASES, help="cases that the format leaves as they were"
    )
    arguments = parser.parse_args()
    folder, data = Path(__file__).parent / arguments.folder, frame()
    if folder.exists():
        sys.exit(f"{folder} exists already, and must stay as it is.")
    folder.mkdir()
    warnings.simplefilter("ignore", ivb.ConvergenceWarning)
    data.to_csv(folder / "data.csv", index=False)
    for case in (case for case in CASES if case not in arguments.skip):
        formula, options = CASES[case]
        fit = ivb.fit(formula, data, chains=2, warmup=200, draws=60, **options)
        fit.save(folder / f"{case}.nc")
        fit.summary().to_csv(folder / f"{case}_summary.csv")
        predictions(fit, data.head(4)).to_csv(folder / f"{case}_predictions.csv")
    lines = [f" {json.dumps(label)}: {json.dumps(names)}" for label, names in public_names(fit).items()]
    (folder / "names.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
