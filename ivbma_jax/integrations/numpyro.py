"""IVBMA as a Gibbs block of a NumPyro model. Needs the `numpyro` extra."""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, PRNGKeyArray
from numpyro import handlers
from numpyro.distributions import ImproperUniform, constraints
from numpyro.infer import HMC, HMCGibbs, init_to_sample
from numpyro.util import is_prng_key

from ivbma_jax.errors import DataWarning, InputError
from ivbma_jax.model.density import log_density
from ivbma_jax.model.model import Model
from ivbma_jax.model.state import State
from ivbma_jax.options import whole_number
from ivbma_jax.sampler.step import init, step

Sites = Mapping[str, Array]
_NAME_THEM = "Give each GibbsBlock a name= of its own, and call observe once for each."


class GibbsBlock:
    """The IVBMA state as NumPyro sample sites, which `HMCGibbs` updates by `step` while NUTS updates the rest.

    The block is drawn from the posterior of the model that `given` returns. So the other sites may change its data
    and its prior, but no other term of the NumPyro model may depend on its state.

    Args:
        model: fixes the shapes, and the starting state that all chains share.
        given: a function from the values of NUTS's sites to the model with its data or prior changed.
        steps: the number of IVBMA steps for each NUTS step. They are cheap by comparison.
        name: put before the name of each site, as in "north/outcome_coef". Several blocks need different names.

    Attributes:
        sites: the names of the block's sample sites, which are the state's fields, such as "outcome_coef". NumPyro
            cannot summarise booleans, so the masks are sampled as "outcome_indicator" and "first_stage_indicator",
            of 0 and 1. "outcome_included" and "first_stage_included" are deterministic sites.

    Example:
        ```python
        block = GibbsBlock(model, lambda sites: model.with_data(Z=dose ** sites["power"]))

        def joint():
            block.observe({"power": numpyro.sample("power", numpyro.distributions.LogNormal())})

        mcmc = MCMC(block.kernel(NUTS(joint)), num_warmup=500, num_samples=1000)
        mcmc.run(jax.random.key(0))
        ```
    """

    def __init__(
        self, model: Model, given: Callable[[Sites], Model], *, steps: int = 1, name: str | None = None
    ) -> None:
        self._given, self._steps = given, whole_number("steps", steps, 1)
        self._prefix = "" if name is None else f"{name}/"
        self._start = init(jax.random.key(0), model)
        self._is_checked = False
        self.sites = list(self._as_sites(self._start))

    def observe(self, sites: Sites) -> State:
        """Declare the block's sites, and add their density and the data's. Call it inside the NumPyro model.

        Args:
            sites: the values of your own sites, under their names, which are passed to `given`.

        Returns:
            The block's current `State`, for `numpyro.deterministic`.

        Raises:
            InputError: if the state is to be drawn from its prior, as by `Predictive` without posterior samples.
        """
        starts = self._as_sites(self._start)
        state = self.states({name: numpyro.sample(name, _FlatSite(start)) for name, start in starts.items()})
        for field, leaf in state.named_leaves().items():
            if leaf.dtype == bool:
                numpyro.deterministic(self._prefix + field, leaf)
        numpyro.factor(self._factor, log_density(state, self._given(sites)))
        return state

    def states(self, samples: Sites) -> State:
        """Gather the block's sites into a `State`.

        Args:
            samples: the sites' values, with any leading axes, as from `mcmc.get_samples(group_by_chain=True)`.

        Returns:
            A `State` with those axes, as `Fit.from_states` takes it.
        """
        starts, structure = jax.tree.flatten(self._start)
        pairs = zip(self.sites, starts, strict=True)
        return jax.tree.unflatten(structure, [samples[name].astype(start.dtype) for name, start in pairs])

    def gibbs_fn(self, rng_key: PRNGKeyArray, gibbs_sites: Sites, hmc_sites: Sites) -> dict[str, Array]:
        """Update the block once. This is the function that `HMCGibbs` calls.

        Args:
            rng_key: one key, or a batch with one for each chain.
            gibbs_sites: the current values of the block's sites.
            hmc_sites: the current values of NUTS's sites.

        Returns:
            The new values of the block's sites.

        Warns:
            DataWarning: if neither `kernel` nor `check` has seen the NumPyro model.
        """
        if not self._is_checked:
            warnings.warn(
                "The block ignores any term of the NumPyro model that uses its state, and HMCGibbs does not let it "
                "look for one. Use block.kernel(NUTS(joint)), or call block.check(joint) first.",
                DataWarning,
                stacklevel=2,
            )
        if not is_prng_key(rng_key):
            return jax.vmap(self.gibbs_fn)(rng_key, gibbs_sites, hmc_sites)
        model, keys = self._given(hmc_sites), jax.random.split(rng_key, self._steps)
        state = jax.lax.scan(lambda state, key: step(key, state, model), self.states(gibbs_sites), keys)[0]
        return self._as_sites(state)

    def kernel(self, inner: HMC, *others: "GibbsBlock") -> HMCGibbs:
        """Combine the block with a kernel for the other sites.

        Args:
            inner: a NUTS or HMC kernel, for a NumPyro model that calls `observe`.
            *others: the model's further blocks, if it has several.

        Returns:
            An `HMCGibbs` kernel, which calls `check` when a run starts. Unlike NumPyro's own, it takes
            `chain_method="vectorized"`.

        Raises:
            InputError: if two blocks have the same name.
        """
        blocks = (self, *others)
        if len({block._prefix for block in blocks}) < len(blocks):
            raise InputError(f"Two blocks have the same sites. {_NAME_THEM}")
        return _BlocksKernel(inner, blocks)

    def check(self, joint: Callable, *args: Any, **kwargs: Any) -> None:
        """Check that the block's update is right for a NumPyro model. `kernel` does this by itself.

        Args:
            joint: the NumPyro model, which calls `observe`.
            *args: its arguments.
            **kwargs: its keyword arguments.

        Raises:
            InputError: if the model does not observe the block just once and as it is, or if any other term depends
                on the block's state.
        """
        run, starts = functools.partial(joint, *args, **kwargs), self._as_sites(self._start)

        def other_terms(values: Sites) -> dict[str, Array]:
            sites = _sample_sites(run, values)
            own = sites.pop(self._factor, None)
            if own is None or own["scale"] is not None or own["cond_indep_stack"]:
                raise InputError("The NumPyro model must call the block's observe, outside any plate, scale or scope.")
            return {name: site["fn"].log_prob(site["value"]) for name, site in sites.items() if name not in values}

        # A term uses the state if an input is left once all the code that the term does not need is removed.
        program, terms = jax.make_jaxpr(other_terms, return_shape=True)(starts)
        for name in terms:
            if any(dce_jaxpr(program.jaxpr, [other == name for other in terms])[1]):
                raise InputError(
                    f"The site {name!r} depends on the block's state, and the block's update would ignore it. State it "
                    "in the model that `given` returns: outside knowledge of a coefficient is "
                    "ivb.Prior(coefficients={name: (mean, sd)}). To record a function of the state, use "
                    "numpyro.deterministic."
                )
        self._is_checked = True

    @property
    def _factor(self) -> str:
        """The name of the site that holds the log density."""
        return f"{self._prefix}ivbma"

    def _as_sites(self, state: State) -> dict[str, Array]:
        """Name a state's arrays as sample sites. All become real, since NumPyro starts a discrete site at a draw."""
        return {
            self._prefix + field.replace("_included", "_indicator"): leaf.astype(state.error_cov.dtype)
            for field, leaf in state.named_leaves().items()
        }


def _sample_sites(run: Callable, values: Sites) -> dict[str, Any]:
    """Run a NumPyro model with some sites at these values, and return its sample sites by name."""
    started = handlers.substitute(handlers.seed(run, 0), substitute_fn=init_to_sample)
    try:
        trace = handlers.trace(handlers.substitute(started, data=dict(values))).get_trace()
    except AssertionError as error:
        if "unique names" in str(error) and any(name in str(error) for name in values):
            raise InputError(f"The block's sites are declared twice. {_NAME_THEM}") from error
        raise
    return {name: site for name, site in trace.items() if site["type"] == "sample"}


class _BlocksKernel(HMCGibbs):
    """An `HMCGibbs` that checks its blocks, and maps itself over a batch of keys, which NumPyro 0.22's refuses."""

    def __init__(self, inner: HMC, blocks: Sequence[GibbsBlock]) -> None:
        self._joint, self._ivbma_blocks = inner.model, blocks
        sites = [name for block in blocks for name in block.sites]
        super().__init__(inner, gibbs_fn=functools.partial(_update_all, blocks), gibbs_sites=sites)

    def init(self, rng_key: Any, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any) -> Any:  # type: ignore[override]
        self._check(functools.partial(self._joint, *model_args, **(model_kwargs or {})))

        def one_chain(key: PRNGKeyArray, start: Any) -> Any:
            return HMCGibbs.init(self, key, num_warmup, start, model_args, model_kwargs)

        return (one_chain if is_prng_key(rng_key) else jax.vmap(one_chain))(rng_key, init_params)

    def sample(self, state: Any, model_args: Any, model_kwargs: Any) -> Any:
        def one_chain(state: Any) -> Any:
            return HMCGibbs.sample(self, state, model_args, model_kwargs)

        return (one_chain if is_prng_key(state.rng_key) else jax.vmap(one_chain))(state)

    def _check(self, run: Callable) -> None:
        """Check each block, and that the model has no further one, which would be left to NUTS."""
        for block in self._ivbma_blocks:
            block.check(run)
        known = {name for block in self._ivbma_blocks for name in block.sites}

        def refuse_others() -> None:
            for name, site in _sample_sites(run, {}).items():
                if isinstance(site["fn"], _FlatSite) and name not in known:
                    raise InputError(f"No block of this kernel updates {name!r}. Write first.kernel(inner, second).")

        jax.eval_shape(refuse_others)


def _update_all(
    blocks: Sequence[GibbsBlock], rng_key: PRNGKeyArray, gibbs_sites: Sites, hmc_sites: Sites
) -> dict[str, Array]:
    """Update each block. Given NUTS's sites they are independent."""
    keys = [rng_key] if len(blocks) == 1 else list(jax.random.split(rng_key, len(blocks)))
    updates = (block.gibbs_fn(key, gibbs_sites, hmc_sites) for block, key in zip(blocks, keys, strict=True))
    return {name: value for update in updates for name, value in update.items()}


class _FlatSite(ImproperUniform):
    """A site that adds nothing to the density, and starts at a given value."""

    pytree_data_fields = ("support", "start")  # type: ignore[assignment]

    def __init__(self, start: Array) -> None:
        self.start = start
        super().__init__(constraints.real, (), start.shape, validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Return the start. NumPyro asks for a batch of draws to start a chain, and for a single one to simulate."""
        if not sample_shape:
            raise InputError(
                "A GibbsBlock cannot be drawn from its prior, which may be improper and takes its scales from the "
                "data. Give Predictive all of mcmc.get_samples(). To predict outcomes, use Fit.from_states and predict."
            )
        return jnp.broadcast_to(self.start, sample_shape + self.start.shape)
