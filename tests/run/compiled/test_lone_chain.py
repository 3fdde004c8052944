"""The kernels of a lone chain, beside the plain loop."""

import jax
import numpy as np
import pytest

from ivbma_jax.run.chains.chains import Chains, Schedule
from ivbma_jax.run.compiled.loop import Clock
from ivbma_jax.sampler.acceptance import metropolis_moves

pytestmark = [pytest.mark.versions, pytest.mark.slow, pytest.mark.filterwarnings("error::RuntimeWarning")]


@pytest.mark.optimised
def test_pausing_for_jumps_changes_no_draw_wherever_a_chunk_ends(sampled):
    chains = Chains([sampled.model], 1, 0, Schedule(0))
    with jax.enable_x64(True):
        plain = chains._program().lower().compile({"xla_backend_optimization_level": 0})

    def run(compiled, ends, thin):
        call, states, kept = chains._caller(compiled), chains._blank_states(), []
        for start, stop in zip([0, *ends], ends, strict=False):
            with jax.enable_x64(True):
                leaves, records, finite = call(
                    np.arange(1), states, Clock(*np.int32([start, stop, start + thin, thin]))
                )
            assert finite.all()
            states = dict(zip(states, map(np.asarray, leaves), strict=True))
            kept.append({name: np.asarray(values)[0, : (stop - start) // thin] for name, values in records.items()})
        return states, jax.tree.map(lambda *parts: np.concatenate(parts), *kept)

    for thin in (1, 3):
        expected = run(plain, [120], thin)
        jumps = expected[1]["proposed"][:, metropolis_moves(sampled.model).index("jump")]
        assert 0 < jumps.sum() < len(jumps)
        for ends in ([120], range(thin, 121, thin)):
            found = run(chains.compile(), ends, thin)
            jax.tree.map(
                lambda one, other: np.testing.assert_allclose(one, other, rtol=1e-4, atol=1e-6), found, expected
            )
