"""BEM or FEM, as the table of the theory page gives it."""

import pytest
from heads import SIGMA, ball_mesh

import mne_anisbem as ab
from mne_anisbem._head import methods
from mne_anisbem._head.methods import BEM, BEM_SUBDOMAINS, FEM


@pytest.mark.parametrize(
    ("varying", "n_triangles", "meshed"),
    [
        ([False], 5120, [False]),
        ([False, False, False], 5120, [False, True, False]),
        ([True, False, False], 1280, [True, True, False]),
        ([True, False, False], 5120, [True, True, True]),
        ([False, False, True], 1280, [False, True, True]),
        ([False, False, False], 20480, [True, True, True]),
    ],
)
def test_the_layers_that_get_tetrahedra(varying, n_triangles, meshed):
    needed = methods.thin_or_varying(varying)
    assert methods.meshed_layers(needed, [n_triangles] * len(varying)) == meshed


@pytest.mark.parametrize(
    ("formulation", "most_triangles", "wanted"),
    [
        ("condensed", 12_000, [BEM, FEM, FEM]),
        ("condensed", 1000, [FEM, FEM, FEM]),
        ("symmetric", 12_000, [BEM, BEM, BEM]),
        ("symmetric", 2000, [BEM, BEM_SUBDOMAINS, BEM_SUBDOMAINS]),
    ],
)
def test_a_thick_brain_in_thin_shells(formulation, most_triangles, wanted, monkeypatch):
    monkeypatch.setattr(methods, "MOST_TRIANGLES", most_triangles)
    rr, tets, shell = ball_mesh(3, [0.087, 0.092, 0.1])
    head = ab.AnisoBEMModel.from_tetrahedra(rr, tets, SIGMA[shell], tags=shell)._head
    found = methods.method_of(methods.Compartments(head), formulation, cut=True)
    assert found.tolist() == wanted
