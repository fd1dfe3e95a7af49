"""A plain function as an interaction follows the values that it reads, wherever it keeps them."""

import dataclasses
import functools
import math
import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import cdms, compilations

import ehijax as ehi
from ehijax.core.programs import program

SCALE = 1.0
mass = 1.0  # shares its name with an attribute that the functions read


@program
def rate(wimp, recoil=1.0):
    """Stands for any compiled program that takes a WIMP."""
    return wimp.interaction(recoil, 1.0, None, wimp)


def from_a_closure():
    scale = 1.0

    def change(value):
        nonlocal scale
        scale = value

    return lambda recoil, v, nuclei, wimp: scale * recoil, change


def reads_a_global(recoil, v, nuclei, wimp):
    return sum(SCALE * x for x in [recoil]) + 0 * wimp.mass


def from_a_global():
    return reads_a_global, lambda value: globals().update(SCALE=value)


def through(wrap):
    def make():
        helper, change = from_a_global()
        wrapped = wrap(helper)
        return lambda *arguments: wrapped(*arguments), change

    return make


def from_a_default():
    def function(recoil, v, nuclei, wimp, *, scale=1.0):
        return scale * recoil

    return function, lambda value: function.__kwdefaults__.update(scale=value)


def from_a_partial():
    function = functools.partial(lambda recoil, *_, scale: scale * recoil, scale=1.0)
    return function, lambda value: function.keywords.update(scale=value)


def from_a_dict():
    values = {"scales": [1.0], "lock": threading.Lock()}  # a lock cannot be copied
    return lambda recoil, *_: values["scales"][0] * recoil, lambda x: values.update(scales=[x])


def from_an_array():
    values = np.ones(3)
    return lambda recoil, *_: values[1] * recoil, values.fill


def from_a_module():
    settings = types.ModuleType("settings")
    settings.scale = 1.0
    return lambda recoil, *_: settings.scale * recoil, functools.partial(setattr, settings, "scale")


def from_an_object(*, of_class=False, method=False):
    class Base:
        def __call__(self, recoil, *_):
            return recoil

    class Model(Base):
        scale = 1.0

        def __call__(self, *arguments):
            return self.scale * super().__call__(*arguments)

    model = Model()
    change = functools.partial(setattr, Model if of_class else model, "scale")
    return model.__call__ if method else model, change


def from_a_recursion():
    scale = [1.0]

    def function(recoil, v, nuclei, wimp, depth=2):
        return function(recoil, v, nuclei, wimp, depth - 1) if depth else scale[0] * recoil

    return function, lambda value: scale.__setitem__(0, value)


SOURCES = {
    "closure": from_a_closure,
    "global": from_a_global,
    "helper": through(lambda function: function),
    "jitted helper": through(jax.jit),
    "wrapped helper": through(jax.named_call),
    "default": from_a_default,
    "partial": from_a_partial,
    "dict": from_a_dict,
    "array": from_an_array,
    "module": from_a_module,
    "object": from_an_object,
    "class": functools.partial(from_an_object, of_class=True),
    "method": functools.partial(from_an_object, method=True),
    "recursion": from_a_recursion,
}


@pytest.mark.parametrize("source", SOURCES)
def test_the_answer_follows_the_values_and_only_a_new_one_compiles(source):
    function, change = SOURCES[source]()
    wimp = ehi.Wimp(9.0, interaction=function)
    change(2.0)
    assert rate(wimp) == 2
    before = wimp.frozen()
    change(3.0)
    assert rate(wimp) == 3
    assert rate(before, np.ones(2))[0] == 2  # traced only now, for its new shape
    with compilations() as compiled:
        assert rate(ehi.Wimp(5.0, interaction=function)) == 3
        change(2.0)
        assert rate(wimp) == 2
    assert compiled == []


@pytest.mark.parametrize("source", [name for name in SOURCES if name != "array"])
def test_gradients_reach_a_value_that_the_function_reads(source):
    function, change = SOURCES[source]()

    def squared(scale):
        change(scale)
        return rate(ehi.Wimp(9.0, interaction=function)) ** 2

    try:
        assert [jax.grad(squared)(x) for x in (3.0, 4.0)] == [6, 8]
    finally:
        change(1.0)


def test_a_likelihood_keeps_the_values_with_which_it_was_built():
    scale = [1.0]

    def scaled(*arguments):
        return scale[0] * ehi.SpinIndependent()(*arguments)

    wimp = ehi.Wimp(9.0, interaction=scaled)
    first = ehi.Likelihood(cdms(), wimp)
    scale[0] = 2.0
    ratio = ehi.Likelihood(cdms(), wimp).xi(600.0) / first.xi(600.0)
    np.testing.assert_allclose(ratio, 2)


def test_an_equal_function_and_an_unread_global_compile_nothing(monkeypatch):
    def make():
        table = jnp.array([2.0, 3.0])
        return lambda recoil, v, nuclei, wimp: table[0] * wimp.mass

    first, second = (ehi.Wimp(9.0, interaction=make()) for _ in range(2))
    assert rate(first) == 18
    monkeypatch.setitem(globals(), "mass", 2.0)
    with compilations() as compiled:
        assert rate(second) == 18
    assert compiled == []


def test_python_may_branch_on_the_values_also_behind_a_mediator():
    power = 0.0

    def function(recoil, v, nuclei, wimp):
        return recoil * (math.exp(power) if power > 0 else 5.0)

    wimp = ehi.Wimp(9.0, interaction=ehi.FiniteMediator(1.0, function))
    inner = program(lambda wimp: wimp.interaction.contact(1.0, 1.0, None, wimp))
    assert inner(wimp) == 5
    power = 1.0
    assert inner(dataclasses.replace(wimp, mass=3.0)) == math.e
    assert wimp.description() == "m = 9 GeV, FiniteMediator(mediator_mass=1, contact=function)"
