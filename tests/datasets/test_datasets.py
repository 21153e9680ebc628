import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pooch
import pytest

from sdlearn import datasets
from sdlearn.datasets import _trials

MADE_UP = b"cd40 cd420 arms\n300 350 1\n400 390 3\n"


def test_opt():
    trial = datasets.load_opt()
    assert trial.arm.value_counts().to_dict() == {"treatment": 413, "control": 410}
    assert trial.pd_reduction.count() == 659


def test_indomethacin():
    trial = datasets.load_indomethacin()
    counts = trial.groupby("arm", observed=True).pancreatitis.agg(["sum", "size"])
    assert counts.to_numpy().tolist() == [[52, 307], [27, 295]]
    assert list(counts.index) == ["placebo", "indomethacin"]
    assert trial.notna().all(axis=None)
    assert trial.site.value_counts().min() == 3


def test_actg175(actg175):
    means = actg175.groupby("arm", observed=True).cd4_change.mean().round(2)
    assert means.to_dict() == {"Z": -17.07, "ZD": 54.45, "ZZ": 19.26, "D": 26.86}


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A loopback server's folder, standing in for the public copy."""
    folder = tmp_path / "served"
    folder.mkdir()
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setattr(
        _trials, "ACTG175_URL", f"http://127.0.0.1:{server.server_port}/ACTG175.txt"
    )
    monkeypatch.setattr(_trials, "ACTG175_SHA256", hashlib.sha256(MADE_UP).hexdigest())
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("SDLEARN_DATA", raising=False)
    yield folder
    server.shutdown()
    server.server_close()


def test_download_then_cache(served):
    (served / "ACTG175.txt").write_bytes(MADE_UP)
    assert datasets.fetch_actg175().cd4_change.tolist() == [50, -10]
    (served / "ACTG175.txt").unlink()
    assert datasets.fetch_actg175().arm.tolist() == ["ZD", "D"]


def test_no_copy_says_how_to_get_one(served):
    with pytest.raises(OSError, match=r"Get a copy of .*SDLEARN_DATA"):
        datasets.fetch_actg175()


def test_a_wrong_file_is_refused(served, monkeypatch):
    (served / "ACTG175.txt").write_bytes(b"something else")
    with pytest.raises(OSError, match="checksum differs"):
        datasets.fetch_actg175()
    monkeypatch.setenv("SDLEARN_DATA", str(served))
    with pytest.raises(OSError, match="not the expected file"):
        datasets.fetch_actg175()
