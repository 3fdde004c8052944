"""IVBMA as a Gibbs block of a NumPyro model. Needs the `numpyro` extra."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions import ImproperUniform, constraints
from numpyro.infer import HMC, HMCGibbs
from numpyro.util import is_prng_key

from ivbma_jax.model.density import log_density
from ivbma_jax.model.model import Model
from ivbma_jax.model.state import State
from ivbma_jax.sampler.step import init, step

Sites = Mapping[str, Array]


class GibbsBlock:
    """The IVBMA state as NumPyro sample sites, which `HMCGibbs` updates by `step` while NUTS updates the rest.

    Args:
        model: fixes the shapes, and the starting state that all chains share.
        given: a function from the values of NUTS's sites to the model with its data or prior changed.
        steps: the number of IVBMA steps for each NUTS step. They are cheap by comparison.

    Attributes:
        sites: the names of the block's sites, which are the state's fields, such as "outcome_coef".

    Example:
        ```python
        block = GibbsBlock(model, lambda sites: model.with_data(Z=dose ** sites["power"]))

        def joint():
            block.observe({"power": numpyro.sample("power", numpyro.distributions.LogNormal())})

        mcmc = MCMC(block.kernel(NUTS(joint)), num_warmup=500, num_samples=1000)
        mcmc.run(jax.random.key(0))
        ```
    """

    def __init__(self, model: Model, given: Callable[[Sites], Model], *, steps: int = 1) -> None:
        self._given, self._steps = given, steps
        start = init(jax.random.key(0), model)
        self._start, self._structure = start.named_leaves(), jax.tree.structure(start)
        self.sites = list(self._start)

    def observe(self, sites: Sites) -> State:
        """Declare the block's sites, and add their density and the data's. Call it inside the NumPyro model.

        Args:
            sites: the values of your own sites, which are passed to `given`.

        Returns:
            The block's current `State`, for any further terms of your model.
        """
        state = self._state({name: numpyro.sample(name, _FlatSite(start)) for name, start in self._start.items()})
        numpyro.factor("ivbma", log_density(state, self._given(sites)))
        return state

    def gibbs_fn(self, rng_key: PRNGKeyArray, gibbs_sites: Sites, hmc_sites: Sites) -> dict[str, Array]:
        """Update the block once. This is the function that `HMCGibbs` calls.

        Args:
            rng_key: one key, or a batch with one for each chain.
            gibbs_sites: the current values of the block's sites.
            hmc_sites: the current values of NUTS's sites.

        Returns:
            The new values of the block's sites.
        """
        if not is_prng_key(rng_key):
            return jax.vmap(self.gibbs_fn)(rng_key, gibbs_sites, hmc_sites)
        model, keys = self._given(hmc_sites), jax.random.split(rng_key, self._steps)
        state = jax.lax.scan(lambda state, key: step(key, state, model), self._state(gibbs_sites), keys)[0]
        return state.named_leaves()

    def kernel(self, inner: HMC) -> HMCGibbs:
        """Combine the block with a kernel for the other sites.

        Args:
            inner: a NUTS or HMC kernel, for a NumPyro model that calls `observe`.

        Returns:
            An `HMCGibbs` kernel. Unlike NumPyro's own, it takes `chain_method="vectorized"`.
        """
        return _BatchedHMCGibbs(inner, gibbs_fn=self.gibbs_fn, gibbs_sites=self.sites)

    def _state(self, sites: Sites) -> State:
        return jax.tree.unflatten(self._structure, [sites[name] for name in self.sites])


class _BatchedHMCGibbs(HMCGibbs):
    """An `HMCGibbs` that maps itself over a batch of keys, which NumPyro 0.22's refuses."""

    def init(self, rng_key: Any, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any) -> Any:  # type: ignore[override]
        def one_chain(key: PRNGKeyArray, start: Any) -> Any:
            return HMCGibbs.init(self, key, num_warmup, start, model_args, model_kwargs)

        return (one_chain if is_prng_key(rng_key) else jax.vmap(one_chain))(rng_key, init_params)

    def sample(self, state: Any, model_args: Any, model_kwargs: Any) -> Any:
        def one_chain(state: Any) -> Any:
            return HMCGibbs.sample(self, state, model_args, model_kwargs)

        return (one_chain if is_prng_key(state.rng_key) else jax.vmap(one_chain))(state)


class _FlatSite(ImproperUniform):
    """A site that adds nothing to the density, and starts at a given value."""

    pytree_data_fields = ("support", "start")  # type: ignore[assignment]

    def __init__(self, start: Array) -> None:
        self.start = start
        support = constraints.boolean if start.dtype == bool else constraints.real
        super().__init__(support, (), start.shape, validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return jnp.broadcast_to(self.start, sample_shape + self.start.shape)
