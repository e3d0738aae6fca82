"""What figures draw. Most results here are made up, since a figure draws what a Dataset holds."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import mcq
from mcq.distributions import Exponential
from mcq.results import store
from mcq.sweep import curves
from tests.support import command


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def made_up(metric, function, **axes):
    coords = {name: np.array(values) for name, values in axes.items()}
    grids = xr.broadcast(*(xr.DataArray(v, {name: v}, name) for name, v in coords.items()))
    value = function(*grids).astype(float)
    parts = {"": value, "_se": value / 200, "_low": value * 0.99, "_high": value * 1.01}
    result = xr.Dataset({metric + end: part for end, part in parts.items()})
    result["status"] = xr.full_like(value, "ok", object)
    definition = {"model": None, "grid": {n: v.tolist() for n, v in coords.items()}, "run": {}}
    return result.assign_attrs(definition=json.dumps(definition), format_version=2)


def legend(figure):
    box = figure.legends[0]
    pairs = zip(box.texts, box.legend_handles, strict=True)
    return {text.get_text().replace("\n", " "): handle for text, handle in pairs}


def test_loss_against_room_is_a_straight_line_with_bounds_for_what_was_not_seen():
    result = made_up("loss", lambda room: 0.5**room * (room < 30), room=[1, 2, 4, 8, 16, 32, 128])
    result["loss_high"] = result["loss_high"].where(result["loss"] > 0, 3e-6)
    figure = mcq.plot.figure(result)
    ax = figure.axes[0]
    assert (ax.get_xscale(), ax.get_yscale()) == ("linear", "log")
    arrow = legend(figure)["never observed: 95% upper bound"].get_marker()
    (bounds,) = (line for line in ax.lines if line.get_marker() == arrow)
    assert bounds.get_xydata().tolist() == [[32, 3e-6], [128, 3e-6]]
    other = mcq.plot.curves(result, xscale="log", yscale="linear")
    assert (other.get_xscale(), other.get_yscale()) == ("log", "linear")


def test_a_stored_function_gets_marks_and_an_expression_its_curve(tmp_path, monkeypatch):
    def model(rho):
        return mcq.Queue(arrival=Exponential(rate=rho), service=Exponential(mean=1))

    formulas = {"wait": {"text": "rho ** 2", "code": lambda rho: rho**3}}
    short = {"metrics": "wait", "replications": 128, "length": 2048}
    fresh = mcq.run_sweep(
        model, {"rho": [0.2, 0.4, 0.6]}, formulas=formulas, output=tmp_path / "out.nc", **short
    )
    assert sum(len(line.get_xdata()) > 100 for line in mcq.plot.curves(fresh).lines) == 3
    monkeypatch.setattr(curves, "_definitions", {})  # as in another process
    figure = mcq.plot.figure(mcq.load(tmp_path / "out.nc"))
    (joined,) = (line for line in figure.axes[0].lines if line.get_linestyle() != "None")
    np.testing.assert_allclose(joined.get_ydata(), joined.get_xdata() ** 2)
    as_lines = {
        label.split(":")[0]: h.get_linestyle() != "None" for label, h in legend(figure).items()
    }
    assert (as_lines["exact"], as_lines["code"], as_lines["text"]) == (False, False, True)


def test_series_that_coincide_are_moved_apart_and_others_are_not():
    result = made_up("wait", lambda rho, kind: 1 + kind * (rho > 0.3), rho=[0.2, 0.5], kind=[0, 1])
    ax = mcq.plot.curves(result, x="rho")
    first, second = (bars.lines[0].get_xdata() for bars in ax.containers)
    assert first[0] < 0.2 < second[0]
    assert first[1] == second[1] == 0.5


def test_labels_are_short_and_inside_the_figure_and_the_legend_is_beside_the_data():
    result = made_up("cycle_time_quantile", lambda lam, mu: lam + mu, lam=[1.0, 2, 3], mu_2=[1, 2])
    figure = mcq.plot.figure(result, time_unit="min", formulas={"cycle_time_quantile": "lam"})
    figure.draw_without_rendering()
    main, strip = figure.axes
    assert (main.get_ylabel(), strip.get_xlabel()) == ("quantile of cycle time (min)", "λ")
    assert "μ₂ = 1" in legend(figure)
    drawn = figure.get_tightbbox()
    assert min(drawn.min) >= 0
    assert (drawn.max <= figure.get_size_inches()).all()
    assert not figure.legends[0].get_window_extent().overlaps(main.get_window_extent())


def test_two_long_axes_become_a_heat_map(tmp_path):
    axes = {"rho": np.linspace(0.1, 0.9, 13), "scv": np.linspace(0.25, 4, 16)}
    result = made_up("wait", lambda rho, scv: rho / (1 - rho) * (1 + scv) / 2, **axes)
    mesh, contours = mcq.plot.figure(result).axes[0].collections
    np.testing.assert_array_equal(mesh.get_array(), result["wait"].T)
    for level, path in zip(np.exp(contours.levels), contours.get_paths(), strict=True):
        rho, scv = path.vertices[path.codes == path.LINETO].T
        np.testing.assert_allclose(rho / (1 - rho) * (1 + scv) / 2, level, rtol=0.06)

    figure = mcq.plot.heatmap(result, x="scv", error="mine", formulas={"wait": "rho / (1 - rho)"})
    errors = np.broadcast_to(100 * (2 / (1 + axes["scv"]) - 1), (13, 16))
    np.testing.assert_allclose(figure.axes[0].collections[0].get_array(), errors, atol=1e-9)
    (dots,) = figure.axes[0].lines
    assert set(dots.get_xdata()) == {1}

    store.write(result, tmp_path / "map.nc")
    assert command("plot", tmp_path / "map.nc", "-o", tmp_path / "map.svg", "--heatmap").status == 0
    for options, words in [
        ("--error mine", "unknown formula 'mine'"),
        ("--x rho --y rho", "'rho' is already the x axis"),
        ("--xscale cubic", "unknown scale 'cubic'"),
        ("--heatmap --hue rho", "is for curves"),
        ("--no-heatmap --log --yscale linear", "contradicts `log`"),
    ]:
        done = command("plot", tmp_path / "map.nc", "-o", tmp_path / "bad.png", *options.split())
        assert done.status == 2
        assert words in done.err
    with pytest.raises(mcq.InputError, match="needs two axes"):
        mcq.plot.heatmap(result.isel(rho=0))


def test_users_words_stay_text_in_a_heat_map(tmp_path):
    result = made_up("wait", lambda a, b: b + 1, a=[r"$\bad{$", "_x"], b=[1, 2])
    figure = mcq.plot.heatmap(result, error="$^$", formulas={"wait": {"$^$": "b"}}, time_unit="$_$")
    mcq.plot.save(figure, tmp_path / "words.png")
    assert [label.get_text() for label in figure.axes[0].get_xticklabels()] == [r"\$\bad{\$", "_x"]


def test_an_index_of_dispersion_is_drawn_beside_that_of_the_arrivals():
    arrival = {"dist": "hyperexponential", "rate": "rho", "scv": 3}
    model = {"kind": "queue", "arrival": arrival, "service": {"dist": "exponential", "mean": 1}}
    short = {"metrics": "departure_dispersion_counts", "replications": 128, "length": 4096}
    result = mcq.run_sweep(model, {"rho": [0.5]}, windows=[1, 30], window_scale="1 / rho", **short)
    figure = mcq.plot.figure(result)
    width = legend(figure)["arrivals"].get_linewidth()
    (line,) = (line for line in figure.axes[0].lines if line.get_linewidth() == width)
    law = mcq.distributions.HyperExponential(rate=0.5, scv=3)
    np.testing.assert_allclose(line.get_ydata(), mcq.arrivals.dispersion(law, 2 * line.get_xdata()))
    assert any(len(line.get_xdata()) > 100 for line in figure.axes[0].lines)  # the theory's curve
