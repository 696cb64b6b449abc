"""Run SciPy's own tests of `shgo`, as installed, with `gdp_jax.scipy.shgo` in its place.

python -m experiments.benchmarks.scipy_tests

Only the tests that call `shgo` count.
"""

import functools

import pytest
from scipy.optimize.tests import test__shgo

from experiments.measure import arguments, row
from gdp_jax.scipy import shgo


class Replacing:
    def __init__(self):
        self.called, self.outcomes = False, {}

    def shgo(self, *args, **keywords):
        self.called = True
        return shgo(*args, **keywords)

    @pytest.fixture(autouse=True)
    def replace(self, request, monkeypatch):
        self.called = False
        monkeypatch.setattr(request.module, "shgo", functools.partial(self.shgo))
        monkeypatch.setattr("scipy.optimize.shgo", functools.partial(self.shgo))

    def pytest_runtest_logreport(self, report):
        if report.when == "call" and self.called and not report.skipped:
            reason = report.longrepr.reprcrash.message if report.failed else ""
            self.outcomes[report.nodeid.partition("::")[2]] = " ".join(reason.split())[:200]


def main():
    given, plugin = arguments(__doc__, only=""), Replacing()
    flags = [
        "-q",
        "--tb=no",
        "--noconftest",
        "-W",
        "ignore",
        "-p",
        "no:cacheprovider",
        "-c",
        "/dev/null",
    ]
    pytest.main([test__shgo.__file__, *flags, "--durations=8", "-k", given.only], [plugin])
    for name, reason in plugin.outcomes.items():
        if reason:
            row(name, reason)
    print(
        f"{sum(not reason for reason in plugin.outcomes.values())} of {len(plugin.outcomes)} pass."
    )


if __name__ == "__main__":
    main()
