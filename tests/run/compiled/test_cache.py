"""The disk cache and the one-kernel check, on programs that compile at once."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.serialize_executable import serialize

import ivbma_jax as ivb
from ivbma_jax.run.chains import chains
from ivbma_jax.run.compiled import cache, cache_key, devices, one_kernel, program

pytestmark = pytest.mark.versions

X = np.arange(4, dtype=np.float32)


@pytest.fixture
def home(tmp_path, monkeypatch):
    """The folder of a cache that is on, which it is only while JAX's own is off."""
    from jax.experimental.compilation_cache import compilation_cache

    monkeypatch.setenv(cache.VARIABLE, str(tmp_path / "cache"))
    jaxs = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    yield tmp_path / "cache"
    jax.config.update("jax_compilation_cache_dir", jaxs)
    compilation_cache.reset_cache()


def compiles(factor=2, description=None):
    """Whether asking for x -> factor × x had to compile it. The factor sits in a constant too large to be inlined."""
    table, built = np.full((1024, 4), factor, np.float32), []

    def build():
        built.append(True)
        return jax.jit(lambda x: (x * table).max(0)).lower(X).compile()

    compiled = cache.cached_program((table, description), jax.devices()[:1], build)
    np.testing.assert_array_equal(compiled(X), factor * X)
    return bool(built)


def test_a_program_is_compiled_once_and_never_served_for_another(home, monkeypatch):
    settings = dict(jax.config.values)
    assert [compiles(), compiles(), compiles(3), compiles(3), compiles()] == [True, False, True, False, False]
    assert jax.config.values == settings
    for target, name, value in ((cache_key, "_processor", lambda: ("another",)), (jax, "__version__", "9")):
        monkeypatch.setattr(target, name, value)
        assert compiles()
    with jax.default_matmul_precision("bfloat16"):
        assert compiles()


def test_the_key_tells_apart_static_fields_and_shapes_and_refuses_foreign_code(frame):
    def key(rows=50, **options):
        y, x, z = frame.y[:rows].clip(0, 3), frame.x[:rows], frame[["z1", "z2"]][:rows]
        leaves, structure = jax.tree.flatten(ivb.Model.from_arrays(y.to_numpy(), x.to_numpy(), z.to_numpy(), **options))
        return cache_key.cache_key((structure, [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]))

    class Mine(ivb.Censored):
        pass

    others = [{"kernel": "mc3"}, {"errors": "t"}, {"errors": "t", "rows": 51}, {"prior": "paper"}]
    others += [{"families": {"Y": ivb.Censored(0, upper)}} for upper in (3, 4)]
    keys = [key(), *(key(**options) for options in others)]
    assert None not in keys
    assert len(set(keys)) == len(keys)
    assert key() == keys[0]
    assert key(families={"Y": Mine(0, 3)}) is None


def test_an_edit_of_the_source_changes_the_key_and_one_made_while_running_suspends_it(tmp_path):
    package = shutil.copytree(Path(ivb.__file__).parent, tmp_path / "ivbma_jax", ignore=lambda *_: ["__pycache__"])
    edit = f"print('LIMIT = 1', file=open({str(package / 'sampler' / 'tuning.py')!r}, 'a'), flush=True)"

    def fingerprint(between="pass"):
        program = f"import ivbma_jax; {between}; import ivbma_jax.source as s; print(s.source_fingerprint())"
        return subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True).strip()

    before, again, during, after = fingerprint(), fingerprint(), fingerprint(edit), fingerprint()
    assert before == again != after
    assert [len(before), len(after), during] == [64, 64, "None"]


@pytest.mark.parametrize(
    "damage", [lambda old: old[:1000], lambda old: b"", lambda old: old[:-9] + bytes([old[-9] ^ 1]) + old[-8:]]
)
def test_a_damaged_entry_heals(home, damage):
    compiles()
    (entry,) = home.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [compiles(), compiles()] == [True, False]
    assert list(home.iterdir()) == [entry]


def test_the_entries_used_longest_ago_make_room_and_other_files_stay(home, monkeypatch):
    compiles(2)
    (first,) = home.iterdir()
    (home / "notes.txt").write_bytes(bytes(10**6))
    monkeypatch.setattr(cache, "_MOST_BYTES", 2.5 * first.stat().st_size)
    compiles(3)
    for path in home.iterdir():
        os.utime(path, (1, 1 if path == first else 2))
    assert [compiles(2), compiles(4), compiles(2), compiles(3)] == [False, True, False, True]
    assert len(list(home.iterdir())) == 3


def test_a_cache_that_is_off_or_cannot_be_written_only_costs_time(home, monkeypatch):
    home.write_text("a file is in the way")
    with pytest.warns(RuntimeWarning, match=r"cannot be written.*IVBMA_CACHE"):
        assert [compiles(), compiles()] == [True, True]
    monkeypatch.setenv(cache.VARIABLE, "off")
    assert cache.folder() is None


def test_a_cache_that_jax_can_no_longer_load_says_so(home, monkeypatch):
    compiles()
    monkeypatch.delattr("jax.experimental.serialize_executable.deserialize_and_load")
    with pytest.warns(RuntimeWarning, match="cannot be read"):
        assert compiles()


def loop(x):
    return jax.lax.fori_loop(0, x[3].astype(int), lambda _, x: x + jnp.sin(x), x)


def whole():
    return one_kernel.compile_whole(lambda x: one_kernel.as_kernel(loop, x), [X], jax.jit, jax.devices()[:1], "loop")


def test_this_jax_compiles_one_kernel_which_the_cache_gives_back(home, monkeypatch):
    """If this fails on a new JAX, fits still run, at a fraction of the speed."""
    np.testing.assert_allclose(whole()(X), loop(X), rtol=1e-6)
    monkeypatch.delattr(one_kernel, "_compile")
    np.testing.assert_allclose(whole()(X), loop(X), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_real_loop_is_three_kernels_and_a_later_fit_does_not_trace_it(home, formula, rows, monkeypatch):
    def fit():
        program.executable.cache_clear()
        program._outline.cache_clear()
        return ivb.fit(formula, rows, chains=2, draws=3000).draws

    built, compile_ = [], one_kernel._compile
    monkeypatch.setattr(one_kernel, "_compile", lambda lowered: built.append(compile_(lowered)) or built[-1])
    first = fit()
    (code,) = (serialize(compiled)[0] for compiled in built)
    assert len(set(re.findall(rb"whole_loop\w*\.(\d+)\w*_kernel", code))) == 3  # start, iterations and jump
    monkeypatch.delattr(program, "run_in_kernels")
    monkeypatch.delattr(program, "first_record")
    np.testing.assert_equal(fit(), first)


@pytest.mark.filterwarnings("error")
def test_a_program_with_a_large_product_is_kept_though_it_may_not_be_whole():
    square = np.ones((64, 64), np.float32)
    compiled = one_kernel.compile_for_cpu(lambda x: x @ jnp.sin(x), square)
    np.testing.assert_allclose(compiled(square), 64 * np.sin(1), rtol=1e-5)


def test_a_users_level_of_optimisation_and_skipped_passes_are_kept(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")
    assert one_kernel._options() == one_kernel._OPTIONS
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=1 --xla_disable_hlo_passes=cse,algsimp")
    options = one_kernel._options()
    assert "xla_backend_optimization_level" not in options  # so XLA reads it from the flags
    assert options["xla_disable_hlo_passes"] == "small-while-loop-hoisting,while-loop-invariant-code-motion,cse,algsimp"


@pytest.mark.parametrize("change", ["mark", "option", "module"])
def test_a_jax_that_ignores_or_refuses_the_trick_is_noticed(change, monkeypatch):
    if change == "mark":
        monkeypatch.setattr(one_kernel, "_MARK", {"xla_cpu_renamed": "true", "inlineable": "false"})
    elif change == "option":
        monkeypatch.setitem(one_kernel._OPTIONS, "xla_cpu_removed", True)
    else:
        monkeypatch.setitem(sys.modules, "jax.experimental.xla_metadata", None)
    with pytest.warns(RuntimeWarning, match="cannot compile the loop as one kernel"):
        np.testing.assert_allclose(one_kernel.compile_for_cpu(loop, X)(X), loop(X), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"errors": "t", "families": {"y": "probit"}, "absorb": "unit", "prior": ivb.Prior(doubtful_instruments=True)},
        {"errors": "mixture", "families": {"y": "tobit"}},
    ],
    ids=["t", "mixture"],
)
def test_no_likelihood_calls_a_library_which_would_break_up_the_kernel(formula, frame, options, monkeypatch):
    def stop(program, _):
        raise LookupError(program)

    monkeypatch.setattr(chains, "executable", stop)
    with pytest.raises(LookupError) as reached:
        ivb.fit(formula, frame.assign(y=1 * (frame.y > 2), unit=frame.index % 9), **options)
    with jax.enable_x64(True):
        text = reached.value.args[0].lower().as_text()
    assert not re.findall(r"custom_call @\w+|stablehlo\.(?:sort|scatter)", text)


@pytest.mark.slow
def test_without_one_kernel_a_small_model_runs_in_lock_step(formula, rows, sampled, monkeypatch):
    asked = []
    monkeypatch.setenv(one_kernel.VARIABLE, "off")
    monkeypatch.setattr(chains, "executable", lambda *given: asked.append(given) or program.executable(*given))
    monkeypatch.setattr(devices, "cores", lambda: 2)
    ours, theirs = ivb.fit(formula, rows, draws=800).mixing("included"), sampled.mixing("included")
    assert [(each.loop.lock_step, as_one) for each, as_one in asked] == [(True, False)]
    assert (abs(ours.mean - theirs.mean) <= 4.5 * np.hypot(ours.mcse, theirs.mcse)).all()
    monkeypatch.setenv(one_kernel.VARIABLE, "maybe")
    with pytest.raises(ivb.InputError, match="auto, on or off"):
        ivb.fit(formula, rows)
