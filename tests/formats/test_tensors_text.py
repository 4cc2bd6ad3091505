"""Text as people save it gives the same result, and garbage gives clear errors."""

import warnings

import numpy as np
import pytest
import tensor_writers as writers
from tensor_writers import assert_same

from mne_anisbem import read_tensors

VOLUME = writers.random_volume()
MATRIX = writers.rigid((0.1, 0.5, -0.3), (4.5, -20, 3))
GRIDS = ((5, 4, 3), VOLUME.affine), ((20, 20, 20), np.diag([-4.0, 4, 4, 1]))
MATRIX_TEXT = "".join("{} {} {} {}\n".format(*row) for row in MATRIX)
LTA_TEXT = writers.lta_text(MATRIX, *GRIDS, voxels=True)
LPS = np.diag([-1, -1, 1, 1])
ITK_TEXT = writers.itk_text(("AffineTransform", LPS @ np.linalg.inv(MATRIX) @ LPS))
MRTRIX_TEXT = (
    "# command_history: mrregister b0.mif T1.mif  (version=3.0.4)\n"
    + "".join("{} {} {} {}\n".format(*row) for row in np.linalg.inv(MATRIX))
)

NARROW = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "spaced commas": lambda text: text.replace(",", " , ").encode(),
    "blank lines": lambda text: text.replace("\n", "\n\n", 9).encode(),
    "indented": lambda text: text.replace("\n", " \n  ", 5).encode(),
    "code page": lambda text: text.encode("cp1252"),
}
EDITS = {
    **NARROW,
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "bare utf-16": lambda text: text.encode("utf-16-be"),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "no last line end": lambda text: text.rstrip().encode(),
}
SEPARATORS = {
    "commas": lambda text: text.replace(" ", ",").encode(),
    "semicolons": lambda text: (text.replace(" ", ";") + ";;;\n").encode(),
    "typeset minus": lambda text: text.replace("-", "\N{MINUS SIGN}").encode(),
}


@pytest.mark.parametrize("edit", [*EDITS, *SEPARATORS])
@pytest.mark.parametrize(
    "text",
    [MATRIX_TEXT, LTA_TEXT, ITK_TEXT, MRTRIX_TEXT],
    ids=["matrix", "lta", "itk", "mrtrix"],
)
def test_registration_variants(tmp_path, text, edit):
    (tmp_path / "registration").write_bytes({**EDITS, **SEPARATORS}[edit](text))
    assert_same(VOLUME.transform(tmp_path / "registration"), VOLUME.transform(MATRIX))


def test_decimal_commas_are_not_guessed(tmp_path):
    (tmp_path / "a.txt").write_text(MATRIX_TEXT.replace(".", ","))
    with pytest.raises(ValueError, match="Row 1 .* decimals with a point"):
        VOLUME.transform(tmp_path / "a.txt")


@pytest.mark.parametrize("edit", NARROW)
def test_attached_header_variants(tmp_path, edit):
    (tmp_path / "a.mif").write_bytes(writers.mif_bytes(VOLUME, NARROW[edit]))
    assert_same(read_tensors(tmp_path / "a.mif"), VOLUME)
    header, payload = writers.nrrd_parts(VOLUME)
    (tmp_path / "a.nrrd").write_bytes(NARROW[edit](header + "\n") + payload)
    assert_same(read_tensors(tmp_path / "a.nrrd"), VOLUME)


@pytest.mark.parametrize("edit", EDITS)
def test_detached_header_variants(tmp_path, edit):
    raw = writers.mif_bytes(VOLUME)
    header = raw[:1024].rstrip(b"\0").decode().replace(". 1024", "values.dat 0")
    (tmp_path / "values.dat").write_bytes(raw[1024:])
    (tmp_path / "a.mih").write_bytes(EDITS[edit](header))
    assert_same(read_tensors(tmp_path / "a.mih"), VOLUME)
    header, payload = writers.nrrd_parts(VOLUME)
    (tmp_path / "Values.raw").write_bytes(payload)
    (tmp_path / "a.nhdr").write_bytes(EDITS[edit](header + "data file: Values.raw\n"))
    assert_same(read_tensors(tmp_path / "a.nhdr"), VOLUME)


def test_mif_whose_offset_an_editor_left_behind(tmp_path):
    raw = writers.mif_bytes(VOLUME)
    text = raw[:1024].rstrip(b"\0").decode()
    text = text.replace(". 1024", f". {len(text) + 2:04}")
    path = tmp_path / "a.mif"
    for edit in ("bom", "crlf", "blank lines"):
        path.write_bytes(NARROW[edit](text) + b"\0\0" + raw[1024:])
        assert_same(read_tensors(path), VOLUME)
    path.write_bytes(raw + b"more")
    with pytest.raises(ValueError, match="truncated or damaged"):
        read_tensors(path)


def mutate(raw, span, rng):
    """Replace, insert or drop a few things in the first ``span`` bytes, or cut."""
    words = b"0 -1 9999999999999 1e308 1e-320 nan inf , : = ( ) # none . \xff".split()
    words += [b"", b"\n", b"\0", b" ", b"\n\n", b"\x7f\xff\xff\xff"]
    for _ in range(rng.integers(1, 4)):
        at, word = rng.integers(span), words[rng.integers(len(words))]
        dropped = len(word) if rng.random() < 0.5 else rng.choice([0, 1, 5, 40])
        raw = raw[:at] + word + raw[at + dropped :]
    return raw[: rng.integers(len(raw))] if rng.random() < 0.1 else raw


@pytest.mark.parametrize(
    "name", ["a.txt", "a.lta", "a.tfm", "a.mif", "a.nrrd", "a.nii"]
)
def test_fuzz(tmp_path, monkeypatch, name):
    monkeypatch.setenv("MNE_ANISBEM_MEMORY_LIMIT", "200MB")
    path, rng = tmp_path / name, np.random.default_rng(0)
    header, payload = writers.nrrd_parts(VOLUME, 7)
    VOLUME.save(tmp_path / "saved.nii")
    raw, span = {
        "a.txt": (MATRIX_TEXT.encode(), len(MATRIX_TEXT)),
        "a.lta": (LTA_TEXT.encode(), len(LTA_TEXT)),
        "a.tfm": (ITK_TEXT.encode(), len(ITK_TEXT)),
        "a.mif": (writers.mif_bytes(VOLUME), 450),
        "a.nrrd": (header.encode() + b"\n" + payload, len(header)),
        "a.nii": ((tmp_path / "saved.nii").read_bytes(), 750),
    }[name]
    read = VOLUME.transform if name in ("a.txt", "a.lta", "a.tfm") else read_tensors
    n_refused = 0
    for _ in range(250):
        path.write_bytes(mutate(raw, span, rng))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.filterwarnings("error", ".* encountered in ")
            try:
                assert np.isfinite(read(path).affine).all()
            except (ValueError, MemoryError, FileNotFoundError) as error:
                assert (
                    str(tmp_path) in str(error)
                    or "tensors" in str(error)
                    or ("The registration is" in str(error))
                ), repr(error)
                n_refused += 1
    assert 60 < n_refused < 250
