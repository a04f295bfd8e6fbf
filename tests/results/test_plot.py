"""What the pictures show, read from the figures' own objects."""

import sys
from dataclasses import replace
from xml.etree import ElementTree

import cftime
import matplotlib
import numpy as np
import pytest
import xarray as xr
from helpers import peak_of
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text

import streamsor
from streamsor.common.labels import Coordinate, Labels
from streamsor.common.lazy_array import LazyArray
from streamsor.results.plot import summary
from streamsor.results.plot.dates import date_ticks
from streamsor.results.plot.drawing import draw
from streamsor.results.record import Backing

COURSE = np.array([3.0, -1, 0, 2, -4, 1])
FITTED = streamsor.svd(np.outer(COURSE, [1, 2]), 1, center=True)
LAT, LON = np.linspace(-60, 60, 7), np.linspace(100, 250, 6)


def at(axes, values, **attrs):
    return Coordinate(
        axes=tuple(np.atleast_1d(axes).tolist()), values=np.array(values), attrs=attrs
    )


def planted(mode, scores=COURSE, dims=None, rate=None, **coords):
    """A result of rank one with just this mode and these scores."""
    mode, scores = np.asarray(mode), np.asarray(scores)
    shape = scores.shape + mode.shape
    names = tuple(dims.split(",")) if dims else ("",) * len(shape)
    return replace(
        FITTED,
        U=scores.reshape(-1, 1) / 2,
        s=np.array([2.0]),
        Vt=mode.reshape(1, -1),
        input_shape=shape,
        frame_axis=0 if scores.ndim == 1 else tuple(range(scores.ndim)),
        _backing=Backing(labels=Labels(dims=names, coords=coords, frame_rate=rate)),
    )


def noise(*shape):
    return np.random.default_rng(0).uniform(-1, 1, shape)


def panels(result, frame=None):
    return {axes.get_label(): axes for axes in draw(result, frame).axes}


def drawn(axes):
    return (axes.images or axes.collections)[0]


def value_at(axes, x, y):
    """The value of a map at a place on its axes."""
    cells = np.ma.filled(drawn(axes).get_array(), np.nan)
    if axes.images:
        left, right, bottom, top = axes.images[0].get_extent()
        top, bottom = (top, bottom) if axes.images[0].origin == "upper" else (bottom, top)
        row, column = (y - top) / (bottom - top), (x - left) / (right - left)
        return cells[int(row * cells.shape[0]), int(column * cells.shape[1])]
    corners = drawn(axes).get_coordinates()
    xs, ys = corners[0, :, 0], corners[:, 0, 1]
    return cells[np.diff(ys > y).argmax(), np.diff(xs > x).argmax()]


def words(artist):
    return " | ".join(text.get_text() for text in artist.findobj(Text) if text.get_visible())


def ticks(side):
    return [text.get_text() for text in side.get_ticklabels()]


def test_each_mode_lies_beside_its_scores_with_a_colour_bar():
    data = noise(12, 5, 7)
    centred = (data - data.mean(axis=0)).reshape(12, -1)
    _, s, vt = np.linalg.svd(centred, full_matrices=False)
    shares = 100 * s**2 / (s**2).sum()
    found = panels(streamsor.svd(data, 8, center=True))
    np.testing.assert_allclose(found["shares"].lines[0].get_ydata(), shares[:8])
    np.testing.assert_allclose(found["sum"].lines[0].get_ydata(), shares.cumsum()[:8])
    assert "mode 7" not in found
    assert found["sum"].figure.canvas.manager is None  # pyplot knows nothing of it
    for index in range(6):
        mode, scores = found[f"mode {index + 1}"], found[f"scores {index + 1}"]
        cells = drawn(mode).get_array().ravel()
        assert abs(cells @ vt[index]) == pytest.approx(1)
        np.testing.assert_allclose(scores.lines[0].get_ydata(), centred @ cells, atol=1e-9)
        assert f"{shares[index]:.3g}% of the variance" in mode.get_title("left")
        bar = drawn(mode).colorbar
        assert bar.vmin == -bar.vmax and mode.yaxis_inverted()
        assert mode.bbox.x1 < bar.ax.bbox.x0 < scores.bbox.x0
        assert mode.bbox.y1 == pytest.approx(scores.bbox.y1)
        assert mode.bbox.height / mode.bbox.width == pytest.approx(5 / 7)


@pytest.mark.parametrize("order", [("lat", "lon"), ("lon", "lat")])
@pytest.mark.parametrize("way", [1, -1])
def test_north_is_up_and_land_is_grey(order, way):
    field = xr.DataArray(LAT[:, None] + LON / 1000, {"lat": LAT, "lon": LON})
    field[0, 0] = np.nan
    field = field[::way, ::way].transpose(*order)
    coords = {name: at(1 + order.index(name), field[name]) for name in order}
    axes = panels(planted(field, dims="time,{},{}".format(*order), **coords))["mode 1"]
    assert axes.get_ylim() == (-70, 70) and axes.get_xlim() == (85, 265)
    assert value_at(axes, 220, 40) == 40.22 and np.isnan(value_at(axes, 100, -60))
    assert "60°N" in ticks(axes.yaxis) and "120°W" in ticks(axes.xaxis)
    assert axes.get_facecolor() == (0.7, 0.7, 0.7, 1)


def test_a_grid_may_cross_the_meridian():
    coords = {"a": at(1, LAT, units="degrees_north"), "b": at(2, [340, 350, 0], units="degreeE")}
    axes = panels(planted(np.tile([1.0, 2, 3], (7, 1)), dims="t,a,b", **coords))["mode 1"]
    assert axes.get_xlim() == (335, 365) and value_at(axes, 360, 0) == 3


@pytest.mark.parametrize("fill", [1e20, 0])
def test_a_curvilinear_grid_is_drawn_where_it_lies(fill):
    j, i = np.mgrid[:30, :40]
    lat, lon = 60 - j + 0.2 * i, 160 + i + 0.3 * j
    mode, stored = lat + 2 * lon, (lon + 180) % 360 - 180
    lat[:5, :5] = stored[:5, :5] = fill
    mode[:5, :5] = mode[14:19, 8:13] = np.nan
    coords = {"nav_lat": at((1, 2), lat), "nav_lon": at((2, 1), stored.T)}
    axes = panels(planted(mode, dims="t,y,x", **coords))["mode 1"]
    np.testing.assert_allclose([axes.get_xlim(), axes.get_ylim()], [(161, 208), (31, 68)], atol=2)
    for cell in [(10, 17), (25, 3), (2, 37), (16, 10)]:
        np.testing.assert_equal(value_at(axes, lon[cell], lat[cell]), mode[cell])
    assert np.isnan(value_at(axes, 205, 66))  # no cell lies there


def test_stations_make_a_map():
    lat, lon = [10.0, 20, 35, 50], [-5.0, 40, 12, 30]
    axes = panels(planted([1.0, 2, 3, 4], dims="t,station", lat=at(1, lat), lon=at(1, lon)))
    assert [value_at(axes["mode 1"], x, y) for x, y in zip(lon, lat, strict=True)] == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("name", "attrs", "down"),
    [
        ("level", {"units": "hPa"}, True),
        ("z", {"units": "m", "positive": "down"}, True),
        ("z", {"units": "m", "positive": "up"}, False),
        ("y", {"units": "micrometer"}, True),
        ("y", {"units": "m"}, False),
    ],
)
def test_the_upright_axis_points_the_usual_way(name, attrs, down):
    coords = {name: at(2, [1000, 850, 500, 10], **attrs), "x": at(1, np.arange(5.0))}
    mode = noise(5, 4)
    axes = panels(planted(mode, dims=f"t,x,{name}", **coords))["mode 1"]
    assert axes.yaxis_inverted() == down and axes.get_ylabel() == f"{name} ({attrs['units']})"
    assert value_at(axes, 3, 700) == mode[3, 1]


def test_a_volume_shows_its_strongest_slice_and_names_it():
    mode = noise(1, 5, 6, 7) * np.array([1, 1, 1, 3, 1])[:, None, None]
    coords = {"depth": at(2, [0, 5, 20, 50, 90], units="m"), "band": at(1, ["red"])}
    axes = panels(planted(mode, dims="t,band,depth,,", **coords))["mode 1"]
    np.testing.assert_array_equal(drawn(axes).get_array(), mode[0, 3])
    assert "strongest slice: depth = 50 m" in words(axes) and "band = red" in words(axes.figure)


@pytest.mark.parametrize(
    ("colours", "factor", "note"), [([1, 2, 3], 2, "mean of"), ([1, -3, 2], -3, "colour: green")]
)
def test_colours_are_averaged_unless_they_cancel(colours, factor, note):
    axes = panels(planted(noise(5, 6, 1) * colours))["mode 1"]
    np.testing.assert_allclose(drawn(axes).get_array(), factor * noise(5, 6))
    assert note in words(axes)


def test_a_hot_pixel_is_shown_and_does_not_set_the_colours():
    mode = noise(900, 1200)
    mode[451, 703] = 500
    axes = panels(planted(mode))["mode 1"]
    image = drawn(axes)
    assert image.get_clim()[1] <= 1 and image.colorbar.extend in ("max", "both")
    assert value_at(axes, 703, 451) == 500
    assert image.get_array().shape[1] <= axes.bbox.width  # so no cell is lost between pixels


def test_flat_rows_are_lines_only_along_a_coordinate():
    energy = np.linspace(100, 900, 50)
    found = panels(planted(noise(50), dims="cell,energy", energy=at(1, energy, units="eV")))
    np.testing.assert_array_equal(found["mode 1"].lines[0].get_data(), [energy, noise(50)])
    assert found["mode 1"].get_xlabel() == "energy (eV)"
    assert found["scores 1"].lines[0].get_linestyle() == "None"
    found = panels(planted(noise(50)))
    tips = [stem[:, 1].sum() for stem in found["mode 1"].collections[0].get_segments()]
    np.testing.assert_array_equal(tips, noise(50))
    assert found["scores 1"].lines[0].get_linestyle() == "None"
    assert found["scores 1"].get_xlabel() == "row"


@pytest.mark.parametrize("columns", [4, 10_000])
def test_named_columns_are_bars(columns):
    mode, names = noise(columns), np.char.add("gene", np.arange(columns).astype(str))
    axes = panels(planted(mode, dims="obs,var", var=at(1, names)))["mode 1"]
    bars = dict(zip(ticks(axes.yaxis), (bar.get_width() for bar in axes.patches), strict=True))
    assert bars == {names[i]: mode[i] for i in np.argsort(-abs(mode))[:15]}
    assert ("15 largest of 10,000" in words(axes)) == (columns > 4)


def test_the_scores_of_a_scan_are_a_map():
    axes = panels(planted(noise(8, 8), noise(5, 6)))["scores 1"]
    np.testing.assert_array_equal(drawn(axes).get_array(), noise(5, 6))
    assert drawn(axes).colorbar and axes.yaxis_inverted()


def test_scores_lie_on_the_globe_in_any_order_of_the_frame_axes():
    lat, lon = np.meshgrid(LAT, LON, indexing="ij")
    result = planted(noise(4), lat + lon, "j,i,", lat=at((0, 1), lat), lon=at((0, 1), lon))
    result = replace(result, U=(lat + lon).T.reshape(-1, 1) / 2, frame_axis=(1, 0))
    assert value_at(panels(result)["scores 1"], 220, 40) == 260


@pytest.mark.parametrize("dims", ["member,time,", "time,member,"])
def test_an_ensemble_has_a_line_for_each_member(dims):
    runs = noise(3, 9)
    axes = panels(planted(noise(4), runs if dims[0] == "m" else runs.T, dims))["scores 1"]
    np.testing.assert_array_equal([line.get_ydata() for line in axes.lines[:3]], runs)
    assert "member = 2" in words(axes.figure.legends[0])


@pytest.mark.parametrize("calendar", ["standard", "360_day", "noleap", "julian"])
@pytest.mark.parametrize("days", [0.001, 0.9, 20, 200, 9000, 700_000])
def test_dates_lie_where_their_calendar_puts_them(calendar, days):
    attrs = {"units": "days since 0001-01-01", "calendar": calendar}
    found = date_ticks(58.3, 58.3 + days, attrs, 45)
    assert 2 <= len(found) <= 7 and len(set(found.values())) == len(found)
    for place, text in found.items():
        date = cftime.num2date(place + 1e-7, **attrs).strftime("%Y-%m-%d %H:%M:%S")
        assert all(part in date for part in text.split())


@pytest.mark.parametrize(
    ("units", "label", "tick"),
    [
        ("days since 1990-01-01", "date", "2000"),
        ("moons since the flood", "time (moons since the flood)", "4000"),
        ("days since 1990-01-01", "time (days since 1990-01-01)", "4000"),
    ],
)
def test_the_time_axis_has_dates_if_it_can(units, label, tick, monkeypatch):
    if "(days" in label:
        monkeypatch.setitem(sys.modules, "cftime", None)
    coords = {"step": at(0, np.zeros(6)), "time": at(0, np.arange(6) * 1000, units=units)}
    axes = panels(planted(noise(4), dims="step,", **coords))["scores 1"]
    assert axes.get_xlabel() == label and tick in ticks(axes.xaxis)


def test_a_frame_rate_gives_seconds_and_missing_rows_leave_gaps():
    scores = noise(100)
    scores[[40, 42]] = np.nan
    axes = panels(planted(noise(4), scores, rate=25))["scores 1"]
    np.testing.assert_array_equal(axes.lines[0].get_data(), [np.arange(100) / 25, scores])
    assert axes.get_xlabel() == "time (s)"
    assert np.flatnonzero(axes.lines[0].get_markevery()).tolist() == [41]


def test_complex_values():
    mode, scores = noise(5, 6) + 1j, COURSE + 1j * COURSE[::-1]
    found = panels(planted(mode, scores))
    np.testing.assert_allclose(drawn(found["mode 1"]).get_array(), abs(mode))
    lines = [line.get_ydata() for line in found["scores 1"].lines[:2]]
    np.testing.assert_array_equal(lines, [scores.real, scores.imag])
    assert "magnitude" in words(found["mode 1"])


def test_a_mode_of_no_size_is_not_drawn():
    found = panels(streamsor.svd(np.outer(COURSE, [1.0, 2, 3]), 3))
    assert "mode 2" not in found and found["mode 1"].get_title("left").endswith("of the energy")
    assert "have no energy" in words(draw(streamsor.svd(np.zeros((4, 3)), 2)))
    empty = replace(FITTED, U=np.zeros((6, 0)), s=np.zeros(0), Vt=np.zeros((0, 2)))
    assert "the rank is 0" in words(draw(empty))
    assert panels(planted([[1.0]], [5.0]))["scores 1"].lines[0].get_ydata().tolist() == [5]


@pytest.mark.parametrize("dims", ["time,", "cell,"])
def test_long_factors_are_read_in_pieces_and_keep_their_spikes(dims, monkeypatch):
    monkeypatch.setattr(summary, "_PIECE", 2**15)
    rows, spike = 2_000_003, 1_234_567

    def read(box):
        indices = np.arange(box[0].start, box[0].stop)[:, None]
        return np.where(indices == spike, 25.0, indices % 2)

    lazy = LazyArray((rows, 1), np.dtype(float), read)
    result = replace(planted(noise(4), dims=dims), U=lazy, input_shape=(rows, 4))
    axes, peak = peak_of(lambda: panels(result)["scores 1"])
    assert peak < lazy.nbytes / 2
    if dims == "time,":
        x, y = axes.lines[0].get_data()
        assert y.max() == 50 and abs(x[y.argmax()] - spike) < 500
    else:
        assert not axes.lines and value_at(axes, spike, 50) == 0  # the logarithm of one row
        assert np.exp(drawn(axes).get_array()).sum() == pytest.approx(rows)


@pytest.mark.parametrize("piece", [1, 7, 50, 10_000])
def test_a_summary_does_not_depend_on_its_pieces(piece, monkeypatch):
    monkeypatch.setattr(summary, "_PIECE", piece)
    mode = noise(3, 9, 8)
    mode[1, 2, 3] = np.nan
    box = np.s_[1:3, 0:9, 2:8]
    found = summary.summarise(summary.mode_layers(planted(mode), 1), box, (1, 3, 2))
    blocks = mode[box].reshape(2, 3, 3, 3, 2)
    for values, reduce in [
        (found.low, np.nanmin),
        (found.high, np.nanmax),
        (found.mean, np.nanmean),
    ]:
        np.testing.assert_allclose(values[0], reduce(blocks, axis=(2, 4)))


def test_names_are_drawn_as_they_are(tmp_path):
    odd = r"$\bad{$_"
    coords = {"c": at(2, [odd + "c", "w" * 999]), "m": at(0, ["_" + odd, "b"])}
    coords["time"] = at(1, np.arange(6), units=odd + "u")
    result = planted([1.0, 2], noise(2, 6), "m,time,c", **coords)
    result = replace(result, source=odd + "s\n", dataset="d" * 999)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        result.plot(tmp_path / "a.svg")
    texts = [text.strip() for text in ElementTree.parse(tmp_path / "a.svg").getroot().itertext()]
    assert {odd + "c", f"time ({odd}u)", f"m = _{odd}"} <= set(texts)
    assert any(text.startswith(odd + r"s\n: ddd") for text in texts)
    assert max(map(len, texts)) < 100
    with matplotlib.rc_context({"text.usetex": True}):
        ours = [text for text in draw(result).findobj(Text) if odd in text.get_text()]
    assert len(ours) >= 4 and not any(text.get_usetex() for text in ours)


@pytest.mark.parametrize("shape", [(3, 900), (900, 3)])
def test_no_panel_runs_into_another(shape):
    figure = draw(streamsor.svd(1e5 * noise(9, *shape), 3, frame_axis=0))
    renderer = FigureCanvasAgg(figure).get_renderer()
    mode = next(axes for axes in figure.axes if axes.get_label() == "mode 1")
    assert (mode.bbox.width > 3 * mode.bbox.height) == (shape[1] > shape[0])
    # A title may reach over the panels beside its own, so it is measured apart.
    titles = [text for text in figure.findobj(Text) if text.get_text().startswith("mode ")]
    boxes = [text.get_window_extent(renderer) for text in figure.texts + titles]
    for title in titles:
        title.set_visible(False)
    boxes += [axes.get_tightbbox(renderer) for axes in figure.axes]
    for index, box in enumerate(boxes):
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)
        assert not box.count_overlaps(boxes[:index])


def test_a_saved_split_keeps_its_coordinates(tmp_path):
    values = np.tile(LAT[:, None] + LON, (12, 1, 1))
    values[5, 1, 2] += 90
    time = ("time", np.arange(12), {"units": "days since 2001-02-27", "calendar": "360_day"})
    data = xr.DataArray(values, {"time": time, "lat": LAT, "lon": LON}, ("time", "lat", "lon"))
    data[:, ::-1].to_netcdf(tmp_path / "in.nc")
    streamsor.rpca(tmp_path / "in.nc", 2, output=tmp_path / "out.h5")
    result = streamsor.load(tmp_path / "out.h5")
    found = panels(result, -7)
    wanted = {"input": 210, "background": 120, "foreground": 90, "mask": 1}
    for name, value in wanted.items():
        assert value_at(found[f"{name} 1"], LON[2], LAT[1]) == pytest.approx(value, abs=1)
        assert found[f"{name} 1"].get_ylim() == (-70, 70)
    assert "frame 5, 2001-03-02" in words(found["mask 1"].figure) and "mask 2" not in found
    assert drawn(found["foreground 1"]).colorbar
    with pytest.raises(streamsor.InputError, match="no frame 12; pick one from 0 to 11"):
        draw(result, 12)
    with pytest.raises(streamsor.InputError, match="only in a result of rpca"):
        draw(FITTED, 0)


def test_a_split_in_colour():
    data = np.tile(np.array([0.0, 0.5, 1]), (8, 5, 6, 1))
    found = panels(streamsor.rpca(data, 1), 2)
    np.testing.assert_allclose(value_at(found["input 1"], 1, 1), [0, 0.5, 1, 1], atol=1e-3)
    assert found["input 1"].yaxis_inverted() and not drawn(found["mask 1"]).get_array().any()
