"""Memory limits."""

import re
from types import SimpleNamespace

import pytest
from heads import (
    ELECTRODES,
    RADII,
    SIGMA,
    ball_mesh,
    ball_points,
    error,
    gain,
    random_fibres,
    sphere_model,
    twisted_tensors,
)

import mne_anisbem as ab
from mne_anisbem._base import cgroups, memory

POINTS = ball_points(5, 0.04)


@pytest.fixture
def limit(monkeypatch):
    """Give a function that sets the limit, after which any long step fails the test."""

    def set_limit(text):
        monkeypatch.setenv("MNE_ANISBEM_MEMORY_LIMIT", text)
        for step in (
            "_head.build.fill_layers",
            "_fields.factoring.assemble",
        ):
            monkeypatch.setattr(f"mne_anisbem.{step}", lambda *_: pytest.fail("ran"))

    return set_limit


def test_surfaces_that_are_too_fine(limit):
    limit("4GB")
    with pytest.raises(
        MemoryError, match=r"81,920 triangles.*about \d+\.\d GB.*4.0 GB.*ico=5"
    ):
        sphere_model(6)


def test_a_lattice_that_is_too_fine(limit):
    limit("4 gb")
    with pytest.raises(
        MemoryError, match="spacing=0.5 needs.*would fit: ico=4 .* with spacing=5"
    ):
        sphere_model(4, tensors=twisted_tensors(0.3, voxel=0.01), spacing=0.5)
    with pytest.raises(MemoryError, match="layer_thickness=5"):
        sphere_model(4, layer_thickness=0.001)


def test_the_limit_is_checked_again_before_factoring(limit):
    model = sphere_model(3, skull_anisotropy=10)
    limit("25MB")
    with pytest.raises(MemoryError, match="condensed formulation needs.*ico=2"):
        ab.make_aniso_bem_solution(model)
    with pytest.raises(MemoryError, match="symmetric formulation needs.*would fit"):
        ab.make_aniso_bem_solution(model, formulation="symmetric")
    with pytest.raises(MemoryError, match="fewer sources"):
        gain(model, 0.1 * ELECTRODES, ball_points(20_000, 0.05))
    limit("lots")
    with pytest.raises(ValueError, match="such as '8GB'"):
        ab.make_aniso_bem_solution(model)


def megabytes_of(solution):
    return 1e3 * float(re.search(r"([\d.]+) GB", repr(solution))[1])


def advice_of(call):
    with pytest.raises(MemoryError) as caught:
        call()
    return str(caught.value)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*vary too fast")
@pytest.mark.parametrize(
    ("formulation", "megabytes", "options"),
    [
        ("condensed", 30, {}),
        ("condensed", 70, dict(spacing=10, skull_anisotropy=10)),
        ("symmetric", 100, {}),
        ("symmetric", 110, dict(spacing=16, skull_anisotropy=10)),
    ],
)
def test_following_the_advice_on_layers(monkeypatch, formulation, megabytes, options):
    if "spacing" in options:
        options = options | dict(tensors=random_fibres(3, 3.0))
    model = sphere_model(3, **options)
    wanted = gain(model, 0.1 * ELECTRODES[::4], POINTS)
    monkeypatch.setenv("MNE_ANISBEM_MEMORY_LIMIT", f"{megabytes}MB")
    messages = [
        advice_of(lambda: ab.make_aniso_bem_solution(model, formulation=formulation))
    ]
    assert "epsilon" not in messages[0]
    if "formulation='condensed'" in messages[0]:
        assert ab.make_aniso_bem_solution(model).formulation == "condensed"
    elif formulation == "symmetric":
        assert model.describe()["memory"] > 1e6 * megabytes
    else:  # the same limit, met before meshing
        messages.append(advice_of(lambda: sphere_model(4, **options)))
    for message in messages:
        for cure in message.split("This would fit: ")[1].split(", or "):
            named = {k: int(v) for k, v in re.findall(r"(\w+)=(\d+)", cure)}
            smaller = sphere_model(**(options | named))
            solution = ab.make_aniso_bem_solution(smaller, formulation=formulation)
            assert 0 < megabytes_of(solution) < megabytes
            found = gain(solution, 0.1 * ELECTRODES[::4], POINTS)
            assert error(found, wanted).max() < 0.15


def test_following_the_advice_on_a_mesh_and_on_sources(monkeypatch):
    rr, tets, shell = ball_mesh(2, RADII)
    model = ab.AnisoBEMModel.from_tetrahedra(rr, tets, SIGMA[shell])
    monkeypatch.setenv("MNE_ANISBEM_MEMORY_LIMIT", "3MB")
    for formulation in ("condensed", "symmetric"):
        message = advice_of(
            lambda f=formulation: ab.make_aniso_bem_solution(model, formulation=f)
        )
        assert "finite_elements='linear'" in message and "='condensed'" not in message
    assert megabytes_of(ab.make_aniso_bem_solution(model, finite_elements="linear")) < 3
    monkeypatch.setenv("MNE_ANISBEM_MEMORY_LIMIT", "0.5MB")
    assert "linear" not in advice_of(lambda: ab.make_aniso_bem_solution(model))

    monkeypatch.setenv("MNE_ANISBEM_MEMORY_LIMIT", "10MB")
    model, electrodes = sphere_model(2), 0.1 * ELECTRODES
    message = advice_of(lambda: gain(model, electrodes, ball_points(4500, 0.05)))
    assert "head alone" in message and "fewer sources" in message
    assert gain(model, electrodes, ball_points(100, 0.05)).any()


@pytest.mark.slow
def test_the_estimate_before_meshing_agrees_with_the_plan(sample_model):
    models = [sample_model, sphere_model(4), sphere_model(4, [0.3], [0.1])]
    for model in models:
        assert model._head.sizes.memory() == pytest.approx(
            model.describe()["memory"], rel=0.3
        )


@pytest.mark.parametrize(
    ("line", "folder", "files"),
    [
        (
            "0::/job/step",
            "job",
            {
                "memory.max": 5000,
                "memory.current": 4600,
                "memory.stat": "anon 1\ninactive_file 400\nactive_file 1700\n"
                "file_dirty 60\nfile_writeback 40\nshmem 900",
            },
        ),
        (
            "5:pids:/job/step\n4:memory:/job",
            "memory/job",
            {
                "memory.limit_in_bytes": 2500,
                "memory.usage_in_bytes": 2000,
                "memory.stat": "active_file 7\ntotal_active_file 1500\n"
                "total_inactive_file 500\ntotal_dirty 100",
                "step/memory.limit_in_bytes": 10,  # a group that we are not in
                "step/memory.usage_in_bytes": 0,
            },
        ),
        (
            "0::/job",
            "job",
            {"memory.max": 9000, "memory.high": 2500, "memory.current": 100},
        ),
        (
            "0::/job",
            "job",
            {"memory.max": "max", "memory.high": 2500, "memory.current": 100},
        ),
        (
            "4:memory:/",
            "memory",
            {
                "memory.limit_in_bytes": 2500,
                "memory.usage_in_bytes": 100,
                "memory.stat": "",
            },
        ),
    ],
)
def test_container_limits(tmp_path, monkeypatch, line, folder, files):
    (tmp_path / folder / "step").mkdir(parents=True)
    (tmp_path / folder / "step/memory.max").write_text("max\n")
    for name, content in files.items():
        (tmp_path / folder / name).write_text(f"{content}\n")
    (tmp_path / "listing").write_text(line + "\n")
    monkeypatch.setattr(cgroups, "_ROOT", tmp_path)
    monkeypatch.setattr(cgroups, "_LISTING", tmp_path / "listing")
    assert list(cgroups.memory_left()) == [2400]


@pytest.mark.parametrize(
    ("slurm", "macos", "gibibytes"),
    [
        ({}, False, 20),
        ({}, True, 20 + 10 - 1),
        (dict(MEM_PER_NODE=4096), False, 4 - 1),
        (dict(MEM_PER_NODE=512), False, 0),
        (dict(MEM_PER_NODE=0), False, 20),
        (dict(MEM_PER_NODE=65536), False, 20),
        (dict(MEM_PER_CPU=2048), False, 2 - 1),
        (dict(MEM_PER_CPU=2048, CPUS_ON_NODE=3), False, 6 - 1),
    ],
)
def test_slurm_and_macos(monkeypatch, slurm, macos, gibibytes):
    """The process holds 1 GiB, of a machine with 20 available and 10 in use."""
    gib = 2**30
    machine = SimpleNamespace(available=20 * gib, active=10 * gib)
    process = SimpleNamespace(memory_info=lambda: SimpleNamespace(rss=gib))
    stand_in = SimpleNamespace(
        virtual_memory=lambda: machine, Process=lambda: process, MACOS=macos
    )
    monkeypatch.setattr(memory, "psutil", stand_in)
    monkeypatch.setattr(cgroups, "memory_left", lambda: ())
    for name in "MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE", "CPUS_PER_TASK":
        monkeypatch.setenv(f"SLURM_{name}", str(slurm.get(name, "")))
    assert memory.memory_limit() == gibibytes * gib
