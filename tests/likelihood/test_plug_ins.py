"""Families and layers are looked up in tables, and a new one needs no change elsewhere."""

import dataclasses
import pickle
import subprocess
import sys
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ivbma_jax as ivb
from ivbma_jax.likelihood.families.probit import Probit
from ivbma_jax.likelihood.layers.layer import DataLayer
from ivbma_jax.likelihood.layers.student import StudentErrors
from ivbma_jax.numerics.location_scale import LocationScale


def model_of(frame, **options):
    return ivb.Model.from_arrays(frame.y, frame.x, frame[["z1", "z2"]], frame[["w1"]], **options)


def test_a_subclass_replaces_nothing_and_can_be_given_as_an_object(frame):
    class Lighter(StudentErrors):
        pass

    @dataclasses.dataclass(frozen=True)
    class Mine(Probit):
        name = "probit"

    frame = frame.assign(y=frame.y > 2)
    likelihood = model_of(frame, errors="t", families={"Y": "probit"}).likelihood
    assert type(likelihood.error_model) is StudentErrors and type(likelihood.responses[0]) is Probit
    assert type(model_of(frame, families={"Y": Mine()}).likelihood.responses[0]) is Mine


@pytest.mark.slow
def test_a_pickled_model_works_in_a_fresh_process(frame):
    model = model_of(frame.assign(y=frame.y.clip(2)), errors="t", families={"Y": ivb.Censored(2)})
    program = (
        "import pickle, sys; print(pickle.load(sys.stdin.buffer).with_prior('default').likelihood.error_model.name)"
    )
    done = subprocess.run([sys.executable, "-c", program], input=pickle.dumps(model), capture_output=True, check=True)
    assert done.stdout.split() == [b"t"]


class Counter(DataLayer):
    state_name: ClassVar = "steps"
    needs_rows: ClassVar = False

    @classmethod
    def of(cls, data, units, families, reads_rows):
        return cls()

    def start(self, work, context):
        return work._replace(layer_state=jnp.int32(0))

    def apply(self, work, stored, context):
        return work._replace(layer_state=stored + 1)

    def store(self, work, context):
        return work.parameters, work.layer_state

    def record(self, stored):
        return {"steps": stored}


def test_a_new_layer_keeps_a_state_without_a_field_of_its_own(frame):
    model = model_of(frame, average=False)
    model = dataclasses.replace(model, likelihood=model.likelihood.with_layers(Counter()))

    def twice(key):
        return jax.lax.fori_loop(0, 2, lambda _, state: ivb.step(key, state, model)[0], ivb.init(key, model))

    state = jax.jit(twice)(jax.random.key(0))
    assert model.likelihood.record(state) == {"steps": 2} and state.named_leaves()["layers_steps"] == 2


def test_the_released_keywords_of_censored_still_work():
    normal, family = LocationScale(np.zeros(1), np.ones(1)), ivb.Censored(lower=0)
    assert family.mean(bell=normal, own=None) == pytest.approx((2 * np.pi) ** -0.5)
    assert family.named("tobit") == family
