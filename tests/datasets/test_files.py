import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from PIL import Image

from arm_jax.datasets import load_file

X = np.random.default_rng(0).normal(size=(3, 6))
LABELS = [0, 0, 1, 1, 2, 2]
GND = np.array(LABELS) + 1.0


def cell(*items):
    array = np.empty(len(items), dtype=object)
    for index, item in enumerate(items):
        array[index] = item
    return array


@pytest.fixture(autouse=True)
def in_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_is_the_data(data):
    np.testing.assert_array_equal(data.X, X)
    assert data.labels.tolist() == LABELS


@pytest.mark.parametrize(
    ("variables", "options"),
    [
        ({"fea": X.T, "gnd": GND, "k": 3}, {}),
        ({"X": X, "s": GND[:, None]}, {}),
        ({"obj": {"X": X, "cids": GND}}, {}),
        ({"X": scipy.sparse.csc_array(X), "y": GND}, {}),
        ({"X": X, "kind": cell(*"aabbcc")}, {}),
        ({"X": X, "gt": GND, "fold": [1, 2, 1, 2, 1, 2], "colours": np.eye(2)}, {}),
        ({"X": cell(np.ones((4, 6)), X), "truth": cell(GND, GND)}, {"variable": "X{2}"}),
        ({"X": X, "a": GND, "b": GND[::-1]}, {"labels": "a"}),
    ],
)
def test_mat_layouts(variables, options):
    scipy.io.savemat("data.mat", variables)
    assert_is_the_data(load_file("data.mat", **options))


def test_mat_version_7_3():
    with h5py.File("data.mat", "w", userblock_size=512) as file:
        file["obj/X"] = X.T
        sparse = scipy.sparse.csc_array(X)
        group = file.create_group("#refs#/a")
        group.attrs["MATLAB_sparse"] = 3
        group["data"], group["ir"], group["jc"] = sparse.data, sparse.indices, sparse.indptr
        file["views"] = np.array([[group.ref]], dtype=h5py.ref_dtype)
        for index, word in enumerate(["ant", "ant", "bee", "bee", "cow", "cow"]):
            file[f"#refs#/{index}"] = np.array([[ord(c)] for c in word], dtype=np.uint16)
            file[f"#refs#/{index}"].attrs["MATLAB_class"] = np.bytes_("char")
        file["labels"] = np.array([[file[f"#refs#/{i}"].ref for i in range(6)]], h5py.ref_dtype)
    with Path("data.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    for variable in ["obj.X", "views{1}"]:
        assert_is_the_data(load_file("data.mat", variable=variable))


def test_numpy_files_and_label_files():
    np.savez("both.npz", data=X, labels=GND)
    assert_is_the_data(load_file("both.npz"))
    np.save("rows.npy", X.T)
    np.save("columns.npy", X)
    np.save("labels.npy", GND)
    scipy.sparse.save_npz("sparse.npz", scipy.sparse.csr_array(X.T))
    Path("labels.txt").write_text("kind\na\na\nb\nb\nc\nc\n", encoding="utf-16")
    assert_is_the_data(load_file("rows.npy", labels="labels.txt"))
    assert_is_the_data(load_file("sparse.npz", labels="labels.npy"))
    assert_is_the_data(load_file("columns.npy", samples="columns", labels="labels.npy"))
    with pytest.raises(ValueError, match="6 labels, but there are 3 samples"):
        load_file("columns.npy", labels="labels.npy")


def test_a_stack_of_images_is_flattened():
    stack = np.arange(24, dtype=np.uint8).reshape(4, 2, 3)
    np.save("stack.npy", stack)
    np.testing.assert_array_equal(load_file("stack.npy").X[:, 1], range(6, 12))
    assert load_file("stack.npy", samples="columns").X.shape == (8, 3)


@pytest.mark.parametrize(
    ("variables", "options", "message"),
    [
        ({"X": cell(X, X), "y": GND}, {}, r"--variable.*X\{1\} \(3 x 6\), X\{2\}"),
        ({"X": X}, {"variable": "Z"}, r"no numeric matrix 'Z'.*X \(3 x 6\)"),
        ({"y": GND}, {}, "no numeric matrix"),
        ({"X": X, "y": GND}, {"labels": "z"}, "vectors are: y"),
        ({"X": X, "y": GND}, {"labels": "y", "samples": "rows"}, "6 labels.*3 samples"),
        ({"X": X, "y": [1, np.nan, 2]}, {"labels": "y"}, "no label for sample 2"),
        ({"X": np.where(X[1, 4] == X, np.nan, X)}, {}, r"nan at position \(2, 5\)"),
        ({"X": X + 1j}, {}, "complex"),
        ({"X": np.ones((2, 3, 4))}, {}, "which axis"),
    ],
)
def test_an_ambiguous_or_unusable_mat_file_is_explained(variables, options, message):
    scipy.io.savemat("data.mat", variables)
    with pytest.raises(ValueError, match=message):
        load_file("data.mat", **options)


@pytest.mark.parametrize("suffix", ["mat", "npy", "npz"])
def test_a_truncated_file_is_explained(suffix):
    file = Path(f"data.{suffix}")
    scipy.io.savemat("data.mat", {"X": X})
    np.save("data.npy", X)
    np.savez("data.npz", X=X)
    whole = file.read_bytes()
    for length in (20, 140, len(whole) - 30):
        file.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=f"{file} cannot be read"):
            load_file(file)


def test_a_sparse_matrix_too_large_to_be_dense_is_refused():
    scipy.sparse.save_npz("huge.npz", scipy.sparse.coo_array((10**7, 10**7)))
    with pytest.raises(ValueError, match="10,000,000 x 10,000,000.*The limit is"):
        load_file("huge.npz")


class LeavesATrace:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_pickles_are_never_loaded():
    objects = cell(LeavesATrace(), LeavesATrace())
    np.save("objects.npy", objects)
    np.savez("objects.npz", X=objects)
    Path("pickle.npy").write_bytes(pickle.dumps(LeavesATrace()))
    for file in ["objects.npy", "objects.npz", "pickle.npy"]:
        with pytest.raises(ValueError, match="never loaded"):
            load_file(file)
    np.savez("mixed.npz", X=X, y=GND, meta=objects)
    assert_is_the_data(load_file("mixed.npz"))
    assert not Path("unpickled").exists()


def test_a_folder_of_images():
    for folder in ["pets/cat", "pets/dog"]:
        Path(folder).mkdir(parents=True)
    Image.new("L", (3, 2), 51).save("pets/cat/2.png")
    Image.new("RGB", (3, 2), (102,) * 3).save("pets/cat/10.BMP")
    Image.new("I;16", (3, 2), 13107 * 3).save("pets/dog/1.png")
    Path("pets/notes.txt").touch()
    Path("pets/cat/._2.png").touch()
    data = load_file("pets")
    assert data.names == ["cat/2.png", "cat/10.BMP", "dog/1.png"]
    assert data.labels.tolist() == [0, 0, 1]
    np.testing.assert_allclose(data.X, [[0.2, 0.4, 0.6]] * 6)
    assert "notes.txt" in " ".join(data.notes)
    assert load_file("pets/cat").labels is None

    Image.new("L", (5, 5)).save("pets/dog/2.png")
    with pytest.raises(ValueError, match="dog/2.png is 5x5.*--image-size"):
        load_file("pets")
    assert load_file("pets", image_size=(2, 2)).X.shape == (4, 4)
    Path("pets/dog/2.png").write_text("not a picture")
    with pytest.raises(ValueError, match="2.png cannot be read as an image"):
        load_file("pets")


def test_the_case_of_a_suffix_does_not_matter():
    scipy.io.savemat("A.MAT", {"X": np.ones((2, 3, 4))}, appendmat=False)
    with pytest.raises(ValueError, match="which axis"):
        load_file("A.MAT")


def test_dense_arrays_may_have_the_names_of_a_sparse_matrix():
    np.savez("dense.npz", data=X, shape=X.shape, format="csr", y=GND)
    assert_is_the_data(load_file("dense.npz"))


def read_pictures(picture, name, *, other=None, **saving):
    """Save two pictures, read their folder, and return the first one's pixels and the notes."""
    picture.save(f"1.{name}", **saving)
    (other or picture).save(f"2.{name}", **saving)
    data = load_file(".")
    return data.X[:, 0], " ".join(data.notes)


@pytest.mark.parametrize("mode", ["RGBA", "LA", "P"])
@pytest.mark.parametrize(("ink", "expected"), [(0, [0, 1, 1, 0]), (255, [1, 0, 0, 1])])
def test_a_drawing_on_a_clear_ground_stays_visible(mode, ink, expected):
    pixels = np.full((2, 2, 4), ink, np.uint8)
    pixels[..., 3] = 255 * np.eye(2)
    picture = Image.fromarray(pixels)
    grey, notes = read_pictures(picture.quantize() if mode == "P" else picture.convert(mode), "png")
    assert grey.tolist() == expected
    assert "transparent" in notes


@pytest.mark.parametrize("compression", ["raw", "tiff_lzw"])
@pytest.mark.parametrize(("orientation", "turns"), [(3, 2), (6, -1), (8, 1)])
def test_a_tiff_is_turned_as_its_tag_says(compression, orientation, turns):
    pixels = np.arange(12, dtype=np.uint8).reshape(3, 4)
    saving = {"tiffinfo": {274: orientation}, "compression": compression}
    grey, _ = read_pictures(Image.fromarray(pixels), "tif", **saving)
    np.testing.assert_array_equal(grey, np.rot90(pixels, turns).ravel() / 255)


def test_further_pages_get_a_note():
    pages = [Image.new("L", (2, 2), level) for level in (51, 102)]
    grey, notes = read_pictures(pages[0], "tif", save_all=True, append_images=pages[1:])
    assert grey.tolist() == [0.2] * 4
    assert "only the first page or frame of: 1.tif, 2.tif" in notes


@pytest.mark.parametrize(
    ("pixels", "expected"),
    [
        (np.int32([[0, 10**9]]), [0, 0.5]),
        (np.float32([[0, 300]]), [0, 0.5]),
        (np.float32([[-1, 1]]), [0.25, 0.75]),
        (np.float32([[0.25, 0.5]]), [0.25, 0.5]),
    ],
)
def test_32_bit_images_share_one_scale_within_0_and_1(pixels, expected):
    grey, _ = read_pictures(Image.fromarray(pixels), "tif", other=Image.fromarray(2 * pixels))
    np.testing.assert_allclose(grey, expected)


def test_resizing_stays_within_0_and_1():
    read_pictures(Image.fromarray(255 * np.eye(4, dtype=np.uint8)), "png")
    X = load_file(".", image_size=(9, 9)).X
    assert (X.min(), X.max()) == (0, 1)


def real_file(data_dir, name):
    file = data_dir / "formats" / f"{name}.mat"
    if not file.exists():
        pytest.skip("needs the collection of MAT files in formats/")
    return file


@pytest.mark.parametrize(
    ("name", "variable", "shape", "n_classes"),
    [
        ("iris", None, (4, 150), 3),
        ("glass", None, (9, 214), 2),
        ("toy_data", None, (200, 100), 5),
        ("yaleb10", None, (2016, 640), 10),
        ("3Sources", "X{2}", (3631, 169), 6),
        ("BBCSport", "X{1}", (3183, 544), 5),
        ("TensorR_32x32", None, (1024, 1024), 0),
        ("v73_testfile1", "data.sparse_", (8, 10), 0),
    ],
)
def test_researchers_files(data_dir, name, variable, shape, n_classes):
    data = load_file(real_file(data_dir, name), variable=variable)
    assert data.X.shape == shape
    assert (0 if data.labels is None else data.labels.max() + 1) == n_classes


@pytest.mark.parametrize("name", ["3Sources", "BBCSport", "v73_testfile1", "BBC4view"])
def test_researchers_files_that_need_a_decision(data_dir, name):
    with pytest.raises(ValueError, match="Octave" if name == "BBC4view" else "--variable"):
        load_file(real_file(data_dir, name))
