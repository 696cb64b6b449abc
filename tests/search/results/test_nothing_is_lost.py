"""No write replaces a checkpoint, an input or a file of another kind, and a checkpoint has one writer."""

import concurrent.futures
import json
import shutil

import jax.numpy as jnp
import numpy as np
import pytest

import gdp_jax as gdp
from fourth_program import expensive
from gdp_jax._src.front import cli
from gdp_jax._src.search.results.checkpoint import Checkpoint
from gdp_jax.expensive import Campaign
from helpers import QUICK, TESTS

FOURTH = TESTS / "samples" / "0d9b940"
MODEL = "def f(x):\n    print('tracing')\n    return (x**2).sum()\n"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """It holds a model, a result and a checkpoint, which must outlast the test."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.py").write_text(MODEL)
    shutil.copy(FOURTH / "roots-result.npz", "run.npz")
    shutil.copy(FOURTH / "expensive.npz", "c.npz")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    yield tmp_path
    assert {path: path.read_bytes() for path in before} == before


def test_an_export_replaces_only_its_own_kind(folder):
    result = gdp.load("run.npz")
    for write, path in (result.save, "c.npz"), (result.save, "m.py"), (result.to_csv, "c.npz"):
        with pytest.raises(ValueError, match="must not replace"):
            write(path)
    for _ in range(2):
        result.save("own.npz"), result.to_csv("own.csv")
    (folder / "own.npz").chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"):
        result.save("own.npz")


@pytest.mark.parametrize(
    "flags",
    [
        "--out m.py",
        "--out c.npz",
        "--out x.csv",
        "--out new.npz --checkpoint new.npz",
        "--checkpoint m.py",
    ],
)
def test_the_command_refuses_before_any_work(folder, flags, capsys):
    assert cli.main(f"find m.py:f --lower -1 --upper 1 {flags}".split()) == 2
    assert cli.main(["connect", "m.py:f", "run.npz", "--out", "run.npz"]) == 2
    assert not capsys.readouterr().out and len(list(folder.iterdir())) == 3


def test_what_a_model_prints_stays_out_of_json(folder, capsys):
    assert cli.main(["find", "m.py:f", "--lower", "-1", "--upper", "1", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["kind"] == ["minimum"]


def test_a_database_is_not_written_over(tmp_path):
    network = gdp.load(FOURTH / "network.npz")
    network.to_pathsample(tmp_path)
    with pytest.raises(ValueError, match="already holds a PATHSAMPLE database"):
        network.to_pathsample(tmp_path)


def test_a_campaign_knows_its_args(tmp_path):
    first = expensive(tmp_path / "c.npz", 6, 1.0)
    with pytest.raises(ValueError, match="differs in args"):
        expensive(tmp_path / "c.npz", 12, 4.0)
    assert expensive(tmp_path / "c.npz", 6, np.int64(1)).n_values == first.n_values == 6


def test_campaigns_that_share_a_checkpoint_keep_every_value(tmp_path):
    campaigns = [Campaign([0], [10], checkpoint=tmp_path / "c.npz") for _ in range(2)]

    def tell_five(number):
        for x in range(5 * number, 5 * number + 5):
            campaigns[number].tell([x], x)

    with concurrent.futures.ThreadPoolExecutor(2) as threads:
        list(threads.map(tell_five, range(2)))
    assert sorted(Campaign([0], [10], checkpoint=tmp_path / "c.npz").values) == list(range(10))


def test_a_second_search_is_kept_from_a_checkpoint_in_use(tmp_path, monkeypatch):
    save, refusals = Checkpoint.save, []

    def search():
        return gdp.find(jnp.sin, 0, 7, options=QUICK, checkpoint=tmp_path / "c.npz")

    def save_and_intrude(*given):
        save(*given)
        monkeypatch.undo()
        with pytest.raises(ValueError, match="another search is writing") as refusal:
            search()
        refusals.append(refusal)

    monkeypatch.setattr(Checkpoint, "save", save_and_intrude)
    assert search().complete and refusals


def test_tell_scrambles_no_gradient_and_stores_no_mask():
    campaign, x = Campaign([0, 0], [6, 6], jac=True), np.arange(6.0).reshape(3, 2)
    with pytest.raises(ValueError, match="expected gradients of shape"):
        campaign.tell(x, np.ones(3), x.T)
    campaign.tell(x, np.ma.masked_equal([1, -999, 2], -999), x)
    np.testing.assert_array_equal(campaign.values, [1, np.nan, 2])


def test_tuples_as_keys_come_back(tmp_path):
    result = gdp.find(lambda x: x["a", 1] ** 2, {("a", 1): -1}, {("a", 1): 2}, options=QUICK)
    result.save(tmp_path / "run.npz")
    assert list(gdp.load(tmp_path / "run.npz").x) == [("a", 1)]
