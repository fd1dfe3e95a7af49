"""Naming the parameters of a WIMP, and printing it."""

from typing import Any, NamedTuple

import jax
import pytest

import ehijax as ehi
from ehijax.physics.parameters import addresses, declared, labelled, with_parameters, without


class Pair(NamedTuple):
    low: float
    high: float


class Sum(ehi.Interaction):
    first: Any
    others: tuple
    weights: dict
    mass: float = 4.0
    order: int = ehi.static(default=2)


WIMP = ehi.Wimp(
    9.0,
    interaction=Sum(
        ehi.FiniteMediator(0.1),
        (ehi.FiniteMediator(0.2, ehi.SpinDependent()), [0.5, Pair(1.0, 2.0)]),
        {"a": 3.0, 7: 5.0},
    ),
)


def changed(name):
    """The paths of the numbers that change with `name`."""

    def numbers(wimp):
        for address in addresses(wimp):
            node = wimp
            for key in address.keys:
                node = node[key] if type(node) in (dict, list, tuple) else getattr(node, key)
            yield address.path, node

    new = dict(numbers(with_parameters(WIMP, {name: 77.0})))
    return {path: new[path] for path, old in numbers(WIMP) if new[path] != old}


@pytest.mark.parametrize(
    ("name", "path"),
    [
        ("mass", "mass"),
        ("interaction.mass", "interaction.mass"),
        ("interaction.first.mediator_mass", "interaction.first.mediator_mass"),
        ("first.mediator_mass", "interaction.first.mediator_mass"),
        ("0.mediator_mass", "interaction.others.0.mediator_mass"),
        ("an_ap", "interaction.others.0.contact.an_ap"),
        ("others.1.0", "interaction.others.1.0"),
        ("high", "interaction.others.1.1.high"),
        ("weights.7", "interaction.weights.7"),
    ],
)
def test_a_name_changes_one_number(name, path):
    assert changed(name) == {path: 77.0}


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (
            {"mediator_mass": 1.0},
            "ambiguous; choose from interaction.first.mediator_mass,"
            " interaction.others.0.mediator_mass$",
        ),
        ({"fnfp": 1.0}, "did you mean 'fn_fp'"),
        ({"n_fp": 1.0}, "unknown parameter"),
        ({"order": 1.0}, "unknown parameter"),
        ({"fn_fp": 1.0, "contact.fn_fp": 2.0}, "the same parameter"),
        ({"first.mediator_mass": -1.0}, "mediator_mass must be finite and positive"),
    ],
)
def test_bad_names_and_values_are_refused(values, message):
    with pytest.raises(ehi.InputError, match=message):
        with_parameters(WIMP, values)


def test_values_may_be_traced():
    def product(x):
        model = with_parameters(WIMP, {"first.mediator_mass": x, "a": x}).interaction
        return model.first.mediator_mass * model.weights["a"] * model.others[0].mediator_mass

    assert jax.grad(product)(3.0) == pytest.approx(2 * 3.0 * 0.2)


def test_units_and_scales_come_from_the_declarations():
    assert labelled("first.mediator_mass", WIMP) == "first.mediator_mass [GeV]"
    assert labelled("cross_section") == "cross_section [cm^2]"
    assert labelled("high", WIMP) == "high"
    assert [declared(name, WIMP).log for name in ("mass", "delta")] == [True, False]


def test_a_description_leaves_out_what_is_varied():
    assert without(WIMP, ["mass", "first.mediator_mass", "cross_section"]).description() == (
        "Sum(first=FiniteMediator(contact=SpinIndependent(fn_fp=1)),"
        " others=(FiniteMediator(mediator_mass=0.2, contact=SpinDependent(an_ap=1)),"
        " (0.5, (1, 2))), weights={a: 3, 7: 5}, mass=4, order=2)"
    )


def test_a_users_interaction_prints_with_its_fields():
    class Softened(ehi.SpinIndependent):
        power: float = 2.0

    assert repr(Softened()) == "Softened(fn_fp=1.0, power=2.0)"
    assert repr(ehi.SpinDependent(-0.5)) == "SpinDependent(an_ap=-0.5)"
