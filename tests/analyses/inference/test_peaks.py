"""`infer` on signals: lines, cycles, counts, dates and budgets."""

import datetime
import signal as process_signals

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import signal

import gdp_jax as gdp
from experiments.benchmarks import signals
from gdp_jax._src.analyses.inference import doubts
from gdp_jax._src.bayes.multiscale import growth
from gdp_jax._src.bayes.multiscale.fitting import Fitter
from gdp_jax._src.bayes.multiscale.regression import Rows
from helpers import assert_same

X = np.arange(2000.0)
NOISE = np.random.default_rng(0).normal(size=2000)
pytestmark = pytest.mark.usefixtures("optimised")


def line(centre, width):
    return np.exp(-(((X - centre) / width) ** 2) / 2)


def lines(width):
    return line(400, width) + line(900, width) + line(1500, width)


def maxima(y, x=X, **arguments):
    return gdp.infer(x[: len(y)], y, kind="maximum", **arguments)


SIGNALS = {
    "lines on a slope": (-X / 100 + 3 * lines(5) + NOISE, [400, 900, 1500], 3),
    "lines on a hump": (20 * line(1100, 400) + 5 * lines(3) + NOISE, [400, 900, 1100, 1500], 25),
    "a line three rows wide": ((-X / 10 + 4 * line(150, 1.5) + NOISE)[:309], [150], 2),
    "forty cycles": (np.sin(2 * np.pi * X / 50) + 0.1 * NOISE, 12.5 + 50 * np.arange(40), 1),
    "a flat top": (np.minimum(30 * line(300, 50), 10)[:600] + NOISE[:600], [300], 75),
    "a step": ((20 * (X > 300) + NOISE)[:600], [], 0),
    "whole numbers": (np.round(12 * line(300, 80) + 0.1 * NOISE)[:600], [300], 5),
    "noise that grows": (8 * lines(10) + NOISE * (0.2 + X / 700), [400, 900, 1500], 4),
}


@pytest.mark.parametrize("name", SIGNALS)
def test_each_peak_is_listed_once(name):
    y, peaks, tolerance = SIGNALS[name]
    np.testing.assert_allclose(np.sort(maxima(y).x), peaks, atol=tolerance)


def test_lines_of_unseen_spectra():
    for seed, (shape, baseline) in enumerate([("Lorentzian", "humped"), ("Gaussian", "curved")]):
        truth = signals.spectrum(seed, shape, baseline)
        found = maxima(truth.y, np.arange(len(truth.y))).x
        chosen = signals.matches(found, truth)
        assert (chosen[truth.strengths >= 10] >= 0).all() and (chosen >= 0).sum() == len(found) > 0


def test_a_faint_cycle_is_a_doubt_that_names_its_period():
    result = maxima(X / 200 + 0.4 * np.sin(2 * np.pi * X / 40) + NOISE)
    assert not result.complete and "period about 40" in result.message


def test_a_peak_that_the_model_misses_is_looked_for_and_then_named(monkeypatch):
    y = -X / 100 + 6 * line(900, 5) + NOISE
    monkeypatch.setattr(growth, "_grown", lambda fitter, model, *_: model)
    assert maxima(y).x == pytest.approx([900], abs=2)
    monkeypatch.setattr(growth, "with_lines_at", lambda fitter, model, _: model)
    result = maxima(y)
    assert not (len(result) or result.complete) and "a peak between 8" in result.message


def test_noise_alone_leaves_no_cycle():
    random = np.random.default_rng(1)
    rows = Rows(X / 1999, NOISE, np.ones(2000))
    noises = (rows._replace(y=random.normal(size=2000)) for _ in range(200))
    assert sum(bool(doubts.faint_cycle(each, str)) for each in noises) <= 5


def test_counts_give_heights_and_prominences_with_their_errors():
    rate = 20 + X / 50 + 400 * line(400, 30) + 200 * line(520, 30) + 40 * line(1500, 20)
    result = maxima(np.random.default_rng(0).poisson(rate), noise="counts")
    tops, about = signal.find_peaks(rate, prominence=0)
    lowest_first = np.argsort(rate[tops])
    tops, prominences = tops[lowest_first], about["prominences"][lowest_first]
    assert (np.abs(result.x - tops) < 3 * result.error[:, 0] + 0.5).all()
    assert (np.abs(result.fun - rate[tops]) < 3 * result.fun_error).all()
    assert (np.abs(result.prominence - prominences) < 3 * result.prominence_error).all()
    assert (result.fun_error < 0.03 * result.fun).all() and (result.prominence_error < 7).all()
    assert result.to_pandas()["prominence"].tolist() == result.prominence.tolist()


HILL = (10 * line(60, 10) + 0.2 * NOISE)[:120]
DAYS = pd.date_range("2021-03-01", periods=120)
TIMES = {
    "NumPy's days": DAYS.to_numpy().astype("datetime64[D]"),
    "Python's dates": [day.date() for day in DAYS],
    "a zone that changes its clocks": pd.Series(DAYS.tz_localize("Europe/Paris"), name="when"),
    "a fixed offset": DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=-3))),
    "durations": DAYS - DAYS[0],
    "a gap": pd.Series(DAYS).where(np.arange(120) != 5),
    "milliseconds": pd.date_range("2021", periods=120, freq="ms"),
}


@pytest.mark.parametrize("name", TIMES)
def test_dates_come_back_as_dates(name, tmp_path):
    times = TIMES[name]
    index = pd.Index(times) if "Python" not in name else pd.DatetimeIndex(times)
    result = maxima(HILL, times, lower=np.asarray(times, object)[20] if "Py" in name else index[20])
    regions, (place,) = result.credible_regions(0.99), pd.Index(result.x)
    assert index[59] < regions.low.ravel()[0] < place < regions.high.ravel()[0] < index[61]
    assert str(getattr(place, "tz", None)) == str(getattr(index, "tz", None))
    assert result.to_pandas()[result.names[0]][0] == place
    assert name == "durations" or str(place)[:10] in result.to_csv() + repr(result)
    result.save(tmp_path / "result.npz")
    assert_same(result, gdp.load(tmp_path / "result.npz"))
    ax = result.plot()
    ax.figure.canvas.draw()
    assert ax.child_axes[0].xaxis.label.get_window_extent().y0 > -1  # In pixels.
    plt.close("all")


def test_a_spent_budget_gives_what_there_is(capsys):
    options = gdp.Options(max_seconds=1e-9, progress=True)
    result = maxima(SIGNALS["forty cycles"][0], options=options)
    assert result.status == "seconds" and not result.complete and "infer" in capsys.readouterr().err
    assert "raise max_seconds" in result.message and "which the list lacks" in result.message


def test_ctrl_c_gives_what_there_is(monkeypatch):
    reweighted, presses = Fitter.reweighted, [process_signals.SIGINT]

    def press(*arguments):
        while presses:
            process_signals.raise_signal(presses.pop())
        return reweighted(*arguments)

    monkeypatch.setattr(Fitter, "reweighted", press)
    with pytest.raises(KeyboardInterrupt) as ending:
        maxima(HILL)
    result = ending.value.result
    assert result.status == "interrupted" and not result.complete
    assert np.abs(result.x - 60).min() < 3
