"""The labels of plain HDF5 and its dialects, of microscopy images and of videos."""

from fractions import Fraction

import av
import h5py
import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_allclose
from PIL import Image
from writers import matlab_73

from streamsor.formats.detect import open_source
from streamsor.sources.source import source_labels

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")

CUBE = np.arange(27, dtype="u2").reshape(3, 3, 3)  # no axis can be told by its length
STACK = np.zeros((4, 2, 6, 8), "u2")


def labels_of(data, dataset=None):
    return source_labels(open_source(data, dataset))


def places(labels):
    return {
        name: (*each.axes, each.values[:2].tolist(), each.attrs.get("units"))
        for name, each in labels.coords.items()
    }


@pytest.fixture
def file(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as opened:
        yield opened


def test_plain_arrays_have_no_labeller(file, tmp_path):
    file["a"] = CUBE
    file["a"].attrs["operator"] = "someone"
    zarr.save_array(tmp_path / "a.zarr", CUBE)
    matlab_73(tmp_path / "a.mat", a=(CUBE, "uint16"))
    for data in (file.filename, file["a"], tmp_path / "a.zarr", tmp_path / "a.mat", CUBE):
        assert open_source(data).traits.labeller is None


def test_scales_and_labels(file):
    data = file.create_dataset("a", data=CUBE)
    data.attrs.update(unit="counts", fps=20)
    for axis, name, values in [(0, "row", [1, 2, 3]), (0, "mm", [4, 5, 6]), (1, "short", [1, 2])]:
        file.create_dataset(name, data=values).make_scale()
        data.dims[axis].attach_scale(file[name])
    data.dims[2].label = "time"
    source = open_source(file.filename)
    found = source_labels(source)
    assert found.dims == ("row", "short", "time")
    assert found.dims[source.traits.frame_axis] == "time"
    assert places(found) == {"row": (0, [1, 2], None), "mm": (0, [4, 5], None)}
    assert (found.attrs, found.frame_rate) == ({"units": "counts"}, 20)


@pytest.mark.parametrize(
    ("attrs", "dims"),
    [
        ({"axes": "YXT"}, ("Y", "X", "T")),
        ({"dims": "y, time, x"}, ("y", "time", "x")),
        ({"DIMENSION_LABELS": ["a", "b", "c"], "axes": ["", "time", ""]}, ("a", "time", "c")),
        ({"axes": ["time", "x"]}, ("", "", "")),
        ({"axes": ["phony_dim_0", "x", "x"]}, ("", "", "")),
        ({"axes": np.array([b"\xff", b"y", b"x"])}, ("", "y", "x")),
        ({"DIMENSION_LIST": [1, 2, 3]}, ("", "", "")),
    ],
)
def test_names_in_attributes_agree_with_the_frame_axis(file, attrs, dims):
    file.create_dataset("a", data=CUBE).attrs.update(attrs)
    source = open_source(file.filename)
    assert source_labels(source).dims == dims
    timed = [axis for axis, name in enumerate(dims) if name in ("T", "time")]
    assert [source.traits.frame_axis] == (timed or [None])


def test_nexus_puts_a_coordinate_where_its_indices_say(file):
    group = file.create_group("entry/data")
    file["entry"].attrs["NX_class"] = "NXentry"
    group.attrs.update(NX_class="NXdata", signal="a", axes=["energy", ".", "edges"])
    group.attrs.update(energy_indices=1, edges_indices=2)
    group.update(a=CUBE, energy=[1.5, 2.5, 3.5], edges=np.arange(4))
    group["energy"].attrs["units"] = "keV"
    found = labels_of(file.filename)
    assert found.dims == ("", "energy", "edges")
    assert places(found) == {"energy": (1, [1.5, 2.5], "keV")}


@pytest.mark.parametrize(
    ("stamps", "rate"), [(None, 4), ([10, 10.25, 10.5], 4), ([10, 10.25, 12], None)]
)
def test_nwb_gives_times_and_the_converted_unit(file, stamps, rate):
    file.attrs["nwb_version"] = "2.7.0"
    series = file.create_group("acquisition/movie")
    series.create_dataset("data", data=CUBE).attrs.update(conversion=0.5, unit="volts")
    if stamps:
        series["timestamps"] = stamps
    else:
        series.create_dataset("starting_time", data=10.0).attrs["rate"] = 4.0
    found = labels_of(file.filename)
    assert places(found) == {"time": (0, [10, 10.25], "seconds")}
    assert (found.attrs, found.frame_rate) == ({"units": "volts"}, rate)
    assert labels_of(series["data"]).attrs == {}


@pytest.mark.parametrize("first", [0, 1])
def test_emd_vectors_may_give_just_two_values(file, first):
    group = file.create_group("cube")
    group.attrs["emd_group_type"] = 1
    group.update(data=CUBE, other=CUBE[0])
    vectors = {"R": ([0, 2, 5], "[n_m]"), "Q": ([-1, -0.5], "[n_m^-1]"), "E": ([9, 8], "eV")}
    for number, (name, (values, units)) in enumerate(vectors.items(), first):
        group.create_dataset(f"dim{number}", data=values).attrs.update(name=name, units=units)
    found = labels_of(file.filename, "cube/data")
    assert places(found) == {
        "R": (0, [0, 2], "nm"),
        "Q": (1, [-1, -0.5], "nm^-1"),
        "E": (2, [9, 8], "eV"),
    }
    assert found.coords["Q"].values[2] == 0
    assert not labels_of(file.filename, "cube/other")


@pytest.mark.parametrize("layout", ["records", "groups", "zarr"])
def test_anndata_names_its_cells_and_genes(file, tmp_path, layout):
    path = tmp_path / "a.zarr" if layout == "zarr" else file.filename
    root = zarr.open_group(path, mode="w") if layout == "zarr" else file
    root.attrs["encoding-type"] = "anndata"
    for name in ("X", "layers/counts", "obsm/X_pca"):
        root[name] = CUBE[0]
    for table, names in {"obs": ["c1", "c2", "c3"], "var": ["g1", "g2", "g3"]}.items():
        if layout == "records":
            root[table] = np.array([(name, 1) for name in names], [("index", "S2"), ("n", "i4")])
        else:
            root.create_group(table).attrs["_index"] = "id"
            root[f"{table}/id"] = np.array(names) if layout == "zarr" else names
    cells = {"obs": (0, ["c1", "c2"], None)}
    for name in (None, "layers/counts"):
        assert places(labels_of(path, name)) == cells | {"var": (1, ["g1", "g2"], None)}
    assert places(labels_of(path, "obsm/X_pca")) == cells


def test_each_level_of_an_ome_zarr_has_its_own_scale(tmp_path):
    root = zarr.open_group(path := tmp_path / "a.zarr", mode="w")
    axes = [{"name": "t", "type": "time", "unit": "millisecond"}, {"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "yx"]
    datasets = []
    for level, scale in enumerate(([1, 1, 0.5, 0.25], [1, 1, 1, 0.5], [1, 1])):
        root[str(level)] = STACK
        steps = [{"type": "scale", "scale": scale}]
        steps.append({"type": "translation", "translation": [1, 0, 0, 3]})
        datasets.append({"path": str(level), "coordinateTransformations": steps})
    shared = [{"type": "scale", "scale": [50, 1, 1, 1]}]
    image = {"axes": axes, "datasets": datasets, "coordinateTransformations": shared}
    root.attrs["ome"] = {"multiscales": [image]}
    found = labels_of(path)
    assert (found.dims, found.frame_rate) == (("t", "c", "y", "x"), 20)
    assert places(found) == {
        "t": (0, [50, 100], "millisecond"),
        "y": (2, [0, 0.5], "micrometer"),
        "x": (3, [3, 3.25], "micrometer"),
    }
    assert places(labels_of(path / "1"))["x"] == (3, [3, 3.5], "micrometer")
    assert (labels_of(path, "2").dims, labels_of(path, "2").coords) == (found.dims, {})


def test_imagej_calibration(tmp_path):
    header = {"axes": "TZYX", "unit": "\\u00B5m", "spacing": 3, "finterval": 50, "tunit": "ms"}
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, STACK, imagej=True, resolution=(4, 2), metadata=header | {"fps": 7})
    found = labels_of(path)
    assert (found.dims, found.frame_rate) == (("time", "z", "y", "x"), 20)
    assert places(found) == {
        "time": (0, [0, 50], "ms"),
        "z": (1, [0, 3], "µm"),
        "y": (2, [0, 0.5], "µm"),
        "x": (3, [0, 0.25], "µm"),
    }
    tifffile.imwrite(path, STACK, imagej=True, metadata={"axes": "TCYX", "fps": 7})
    assert (labels_of(path).coords, labels_of(path).frame_rate) == ({}, 7)


def test_each_image_of_an_ome_tiff_has_its_own_calibration(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "a.ome.tif") as writer:
        for size in (0.5, 2):
            header = {"axes": "CTYX", "PhysicalSizeX": size, "TimeIncrement": size}
            writer.write(STACK, photometric="minisblack", metadata=header)
    for name, size in (("0", 0.5), ("1", 2)):
        found = labels_of(path, name)
        assert (found.dims, found.frame_rate) == (("channel", "time", "y", "x"), 1 / size)
        assert places(found) == {"time": (1, [0, size], "s"), "x": (3, [0, size], "µm")}


def test_a_plain_tiff_has_names_and_no_pixel_size(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", np.zeros((5, 6, 8, 3), "u1"), resolution=(72, 72))
    assert (labels_of(path).dims, labels_of(path).coords) == (("frame", "y", "x", "colour"), {})


@pytest.mark.parametrize(
    ("name", "codec", "rate", "step", "expected"),
    [
        ("a.mp4", "libx264", Fraction(30000, 1001), 1, 30000 / 1001),
        ("a.mkv", "ffv1", Fraction(30000, 1001), 1, 30000 / 1001),
        ("a.mkv", "ffv1", 30, 3, 10),  # it declares a rate that its frames do not keep
        ("a.avi", "mpeg4", 12, 1, 12),
        ("a.ts", "mpeg2video", 50, 1, 50),
        ("a.h264", "libx264", 12, 1, 12),
        ("a.mjpeg", "mjpeg", 12, 1, None),
    ],
)
def test_a_video_has_its_frame_rate(tmp_path, name, codec, rate, step, expected):
    with av.open(tmp_path / name, "w") as container:
        stream = container.add_stream(codec, rate=rate, width=32, height=16)
        stream.pix_fmt = "yuvj420p" if codec == "mjpeg" else "yuv420p"
        for number in range(12):
            frame = av.VideoFrame.from_ndarray(np.full((16, 32, 3), 9 * number, "u1"))
            frame.pts = number * step
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    found = labels_of(tmp_path / name)
    assert found.dims == ("frame", "y", "x", "colour")
    assert found.frame_rate == (expected and pytest.approx(expected, rel=1e-6))


@pytest.mark.parametrize("name", ["a.gif", "a.png", "a.webp"])
def test_an_animation_has_its_frame_rate(tmp_path, name):
    first, *rest = (Image.new("RGB", (8, 6), (40 * number, 0, 0)) for number in range(5))
    first.save(tmp_path / name, save_all=True, append_images=rest, duration=50, lossless=True)
    assert_allclose(labels_of(tmp_path / name).frame_rate, 20)
