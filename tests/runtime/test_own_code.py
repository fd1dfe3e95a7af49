"""A likelihood, or a call without one, takes the user's code and values as they are then."""

import dataclasses
import functools
import math
import sys
import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import approx, cdms, compilations, likelihood, small_detector

import ehijax as ehi
from ehijax.detectors.resolution import Gaussian
from ehijax.physics.interactions.frozen import cross_section
from ehijax.response.arguments import frozen_for
from ehijax.runtime.programs import program

SCALE, ENDS = 1.0, np.array([0.0, 30.0])
SILICON, GERMANIUM = small_detector(count=0), small_detector("Ge", target="Ge", count=0)
mass = 1.0  # shares its name with an attribute that the functions read


@program
def compiled_rate(wimp, recoil, nuclei):
    """Stands for any compiled program that takes a WIMP."""
    return cross_section(wimp, recoil, jnp.ones(()), nuclei)


def rate(wimp, recoil=1.0, detector=SILICON):
    nuclei = jax.tree.map(lambda x: x[:, None], detector.elements[0].nuclei)
    return compiled_rate(frozen_for(wimp, detector), np.reshape(recoil, (1, -1)), nuclei)[0, 0]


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


class Holder:
    def __init__(self):
        self.at_birth = SCALE

    @property
    def scale(self):
        return SCALE

    @staticmethod
    def static():
        return SCALE

    @classmethod
    def of_class(cls):
        return SCALE


class Subclass(ehi.Interaction):
    def __call__(self, *arguments):
        return reads_a_global(*arguments)


@jax.custom_jvp
def with_a_rule(x):
    return SCALE * x


with_a_rule.defjvp(lambda x, dx: (with_a_rule(x[0]), SCALE * dx[0]))


def in_a_branch(x):
    return SCALE * x


def reading(function):
    return lambda: (function, from_a_global()[1])


def from_an_import():
    settings = sys.modules.setdefault("own_settings", types.ModuleType("own_settings"))

    def function(recoil, *_):
        import own_settings

        return own_settings.scale * recoil

    return function, functools.partial(setattr, settings, "scale")


SOURCES = {
    "property": reading(lambda x, *_: Holder().scale * x),
    "static method": reading(lambda x, *_: Holder.static() * x),
    "class method": reading(lambda x, *_: Holder.of_class() * x),
    "__init__": reading(lambda x, *_: Holder().at_birth * x),
    "custom_jvp": reading(lambda x, *_: with_a_rule(x)),
    "branch": reading(lambda x, *_: jax.lax.cond(jnp.all(x > 0), in_a_branch, in_a_branch, x)),
    "by element": reading(lambda x, v, nuclei, _: SCALE * x * len(nuclei.names)),
    "subclass": reading(Subclass()),
    "import": from_an_import,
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


@pytest.fixture(autouse=True)
def usual_scale():
    yield
    globals().update(SCALE=1.0)


@pytest.mark.parametrize("source", SOURCES)
def test_the_answer_follows_the_values_and_an_old_one_compiles_nothing(source):
    function, change = SOURCES[source]()
    wimp = ehi.Wimp(9.0, interaction=function)
    change(2.0)
    assert rate(wimp) == 2
    before = frozen_for(wimp, SILICON)
    change(3.0)
    assert rate(wimp) == 3
    assert rate(before, np.ones(2)) == 2  # traced only now, for its new shape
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

    assert [jax.grad(squared)(x) for x in (3.0, 4.0)] == [6, 8]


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

    wimp = ehi.Wimp(9.0, interaction=ehi.FiniteMediator(1e9, function))
    assert rate(wimp) == 5
    power = 1.0
    assert rate(dataclasses.replace(wimp, mass=3.0)) == math.e
    assert wimp.description() == "m = 9 GeV, FiniteMediator(mediator_mass=1e+09, contact=function)"


def test_sampling_a_number_in_a_closure_compiles_nothing():
    def model(scale):
        table = np.array([0.0, 2 * scale])
        return ehi.Wimp(
            9.0, interaction=lambda x, *_: (scale + jnp.interp(x, ENDS / 15, table)) / 2
        )

    rate(model(0.5))
    with compilations() as compiled:
        assert [rate(model(x)) for x in np.arange(30.0)] == list(range(30))
    assert compiled == []


def test_a_loop_that_compiles_each_time_is_warned_of_once():
    class Ordered(ehi.Interaction):
        order: int = ehi.static()

        def __call__(self, recoil, *_):
            return recoil**self.order

    with pytest.warns(ehi.InputWarning, match="Ordered has had 10 forms.*not static") as caught:
        [frozen_for(ehi.Wimp(9.0, interaction=Ordered(order)), SILICON) for order in range(2, 25)]
    assert len(caught) == 1


def test_a_rule_for_the_derivative_is_taken_at_the_same_moment():
    @jax.custom_jvp
    def only_in_the_rule(x):
        return x

    only_in_the_rule.defjvp(lambda x, dx: (x[0], SCALE * dx[0]))
    wimp = ehi.Wimp(9.0, interaction=lambda x, v, nuclei, wimp: only_in_the_rule(wimp.mass))
    frozen = []
    for scale in (2.0, 3.0):
        globals().update(SCALE=scale)
        frozen.append(frozen_for(wimp, SILICON))
    globals().update(SCALE=4.0)
    assert [jax.grad(rate)(x).mass for x in frozen] == [2, 3]


def test_a_users_own_jit_sees_a_functions_new_values():
    wimp, jitted = ehi.Wimp(9.0, interaction=reads_a_global), jax.jit(rate)
    assert jitted(wimp) == 1
    globals().update(SCALE=2.0)
    assert jitted(wimp) == 2


def test_a_sum_over_isotopes_and_a_whole_number_as_an_index_work():
    class Indexed(ehi.Interaction):
        which: int

        def __call__(self, recoil, v, nuclei, wimp):
            return jnp.array([1.0, 7.0])[self.which] * recoil

    mean = ehi.Wimp(9.0, interaction=lambda x, v, nuclei, _: jnp.sum(nuclei.fraction * nuclei.a))
    assert rate(mean, detector=GERMANIUM) == approx(72.7, abs=0.1)
    assert rate(ehi.Wimp(9.0, interaction=Indexed(1))) == 7


@pytest.mark.parametrize(
    "factor",
    [
        lambda nuclei: jnp.mean(nuclei.a),
        lambda nuclei: nuclei.a - nuclei.a.min() + 1,
        lambda nuclei: len(getattr(nuclei, "names", "no names")),
    ],
)
def test_code_that_mixes_isotopes_or_asks_for_names_sees_the_whole_element(factor):
    wimp = ehi.Wimp(9.0, interaction=lambda x, v, nuclei, _: x * factor(nuclei))
    nuclei = jax.tree.map(lambda x: x[:, None], GERMANIUM.elements[0].nuclei)
    assert rate(wimp, detector=GERMANIUM) == approx(np.ravel(factor(nuclei))[0])


def test_a_subclass_of_the_wimp_keeps_its_fields():
    class Charged(ehi.Wimp):
        charge: float = 1.0

    def function(recoil, v, nuclei, wimp):
        return wimp.charge * ehi.SpinIndependent()(recoil, v, nuclei, wimp)

    lik = ehi.Likelihood(cdms(), Charged(9.0, 0.0, function, 3.0))
    assert lik.xi(600.0) == approx(3 * likelihood().xi(600.0))
    assert ehi.best_fit(lik).likelihood.wimp.charge == 3


def test_a_likelihood_with_other_options_keeps_its_code():
    lik = ehi.Likelihood(cdms(), ehi.Wimp(9.0, interaction=Tilted()))
    globals().update(SCALE=-2.0)
    assert dataclasses.replace(lik, slots=6).xi(600.0) == approx(lik.xi(600.0))


def tilt(recoil):
    return (recoil / 10) ** SCALE


class Tilted(ehi.Interaction):
    def __call__(self, recoil, v, nuclei, wimp):
        return ehi.SpinIndependent()(recoil, v, nuclei, wimp) * tilt(recoil)


class ByElement(Tilted):
    def __call__(self, recoil, v, nuclei, wimp):
        return super().__call__(recoil, v, nuclei, wimp) * bool(nuclei.names)


class Power(ehi.Interaction):
    """The same model with no global, as the reference."""

    power: float

    def __call__(self, recoil, v, nuclei, wimp):
        return ehi.SpinIndependent()(recoil, v, nuclei, wimp) * (recoil / 10) ** self.power


def test_a_fit_never_mixes_two_versions_of_a_subclass():
    pair = [cdms(), ehi.load_detector("supercdms-2014")]
    ehi.best_fit(ehi.Likelihood(cdms(), ehi.Wimp(9.0, interaction=Tilted())))
    globals().update(SCALE=-2.0)
    found, wanted = (
        ehi.best_fit(ehi.Likelihood(pair, ehi.Wimp(9.0, interaction=x))).neg2_log_l
        for x in (Tilted(), Power(-2.0))
    )
    assert found == approx(wanted, abs=1e-9)


def test_a_later_verdict_uses_the_likelihoods_own_code_or_refuses():
    null, kinds = ehi.load_detector("supercdms-2014"), (Tilted(), Power(1), ByElement())
    liks = [ehi.Likelihood(cdms(), ehi.Wimp(9.0, interaction=x)) for x in kinds]
    bands = [ehi.confidence_band(lik, [500.0]) for lik in liks]
    wanted = ehi.compare(bands[1], null)
    assert ehi.compare(bands[2], null).delta_l == approx(wanted.delta_l, abs=1e-6)
    globals().update(SCALE=-2.0)
    found = ehi.compare(bands[0], null)
    assert found.delta_l == approx(wanted.delta_l, abs=1e-6)
    assert found.limits == approx(wanted.limits)
    assert liks[2].xi(600.0) == approx(liks[1].xi(600.0))
    with pytest.raises(ehi.InputError, match="ByElement is no longer what it was"):
        ehi.compare(bands[2], null)


def test_an_array_field_changed_in_place_moves_neither_fit_nor_band():
    class Tabulated(ehi.Interaction):
        table: np.ndarray

        def __call__(self, recoil, *more):
            return ehi.SpinIndependent()(recoil, *more) * jnp.interp(recoil, ENDS, self.table)

    table = np.ones(2)
    lik = ehi.Likelihood(cdms(), ehi.Wimp(9.0, interaction=Tabulated(table)))
    table[:] = 5.0, 0.1
    found, wanted = (ehi.confidence_band(x, [500.0]) for x in (lik, likelihood()))
    assert found.fit.eta == approx(wanted.fit.eta, rel=1e-5)
    assert found.upper == approx(wanted.upper, rel=1e-5)


def test_a_resolution_of_ones_own_is_never_stale():
    class Wider(Gaussian):
        def width(self, mean):
            return SCALE * super().width(mean)

    def built(resolution):
        return ehi.Likelihood(dataclasses.replace(cdms(), resolution=resolution), ehi.Wimp(9.0))

    first = built(Wider(sigma=0.3))
    globals().update(SCALE=3.0)
    assert built(Wider(sigma=0.3)).h(500.0) == approx(built(Gaussian(sigma=0.9)).h(500.0))
    assert first.h(500.0) == approx(built(Gaussian(sigma=0.3)).h(500.0))
    with pytest.raises(ehi.InputError, match="resolution Wider is no longer what it was"):
        ehi.best_fit(first, toys=10)


@pytest.mark.slow
def test_a_halo_of_ones_own_is_never_stale():
    class Denser(ehi.StandardHalo):
        def eta(self, v, wimp, cross_section):
            return SCALE * super().eta(v, wimp, cross_section)

    def values(halo, cross_section):
        return ehi.cross_section_map(likelihood(), halo, [9.0], [cross_section]).neg2_log_l

    assert values(Denser(), 1e-41) == approx(values(ehi.StandardHalo(), 1e-41))
    globals().update(SCALE=3.0)
    assert values(Denser(), 1e-41) == approx(values(ehi.StandardHalo(), 3e-41))


def in_numpy(recoil):
    return (np.asarray(recoil) / 10) ** SCALE


def test_a_callback_needs_no_rule_for_batches():
    def function(recoil, *more):
        return ehi.SpinIndependent()(recoil, *more) * jax.pure_callback(in_numpy, recoil, recoil)

    found, wanted = (
        ehi.upper_limit(SILICON, ehi.Wimp(9.0, interaction=x), [500.0, 700.0])
        for x in (function, Power(1.0))
    )
    assert found == approx(wanted)


@pytest.mark.slow
@pytest.mark.parametrize("edited", ["table", "callback"])
def test_a_checkpoint_never_resumes_another_model(tmp_path, edited):
    table = np.ones(2)

    def from_table(recoil):
        return np.interp(recoil, ENDS, table)

    def function(recoil, *more):
        if edited == "table":
            factor = jnp.interp(recoil, ENDS, table)
        else:
            factor = jax.pure_callback(from_table, recoil, recoil, vmap_method="expand_dims")
        return ehi.SpinIndependent()(recoil, *more) * factor

    def mapped(checkpoint):
        lik = ehi.Likelihood(cdms(), ehi.Wimp(9.0, interaction=function))
        return ehi.parameter_map(lik, {"mass": [7.0, 9.0]}, checkpoint=checkpoint).neg2_log_l

    first = mapped(tmp_path)
    table[:] = 1.0, 1e3
    second = mapped(tmp_path)
    assert second == approx(mapped(None))
    assert np.abs(second - first).min() > 1e-3
