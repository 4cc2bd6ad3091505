"""The paragraph for a paper says what the model holds."""

import mne
from heads import RADII, SIGMA, ball_mesh, sphere_model
from labelled import FIVE_RADII, tissue_sphere

import mne_anisbem as ab


def test_three_layers_are_boundary_elements_in_the_symmetric_formulation():
    model = sphere_model(2).with_conductivity(dict(skull=0.0123))
    text = model.describe_methods("symmetric")
    assert "0.33 for brain, 0.0123 for skull and 0.45 for scalp" in text
    assert "boundary elements" in text and "finite" not in text
    assert ab.__version__ in text and "1:" not in text and "diffusion" not in text


def test_anisotropy(demo_solution):
    text = demo_solution.model.describe_methods()
    assert "1:10, keeping the geometric mean" in text and "quadratic finite" in text
    assert "In the brain, diffusion tensors" in text and "above 0.2" in text


def test_tissues():
    text = tissue_sphere(FIVE_RADII, 2, voxel=1.3).describe_methods()
    assert "0.14 for white matter, 0.33 for grey matter, 1.79 for CSF" in text
    assert "0.01 for skull" in text and "for brain" not in text and "voxels" in text


def test_what_a_mesh_does_not_record_is_left_to_fill_in():
    rr, tets = ball_mesh(1, RADII)[:2]
    text = ab.AnisoBEMModel.from_tetrahedra(
        rr, tets, [0.3] * len(tets)
    ).describe_methods()
    assert "[those of each compartment]" in text and "skull" not in text


def test_linear_elements_are_named_in_the_text_and_the_report():
    rr, tets, shell = ball_mesh(1, RADII)
    model = ab.AnisoBEMModel.from_tetrahedra(rr, tets, SIGMA[shell])
    text = model.describe_methods(finite_elements="linear")
    assert "by linear finite elements" in text and "boundary" not in text
    solution = ab.make_aniso_bem_solution(model, finite_elements="linear")
    html = "".join(ab.add_to_report(mne.Report(), solution).html)
    assert "<td>linear</td>" in html and f"Unknowns: {len(rr)}." in html
