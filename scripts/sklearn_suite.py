"""Run scikit-learn's own tests of PCA and TruncatedSVD against streamsor's estimators.

    python scripts/sklearn_suite.py [more arguments for pytest]

The tests are those in the installed scikit-learn, and are run where they lie. Each test that uses
the sparse fixture runs a second time with that matrix made dense.

A failure goes into a group by its cause, and never by the test's name:

    limit          the test expected a sparse matrix to be refused, and ours took it
    internals      the test read a private attribute that ours lack
    wording        it passes once `pytest.raises` no longer compares the message
    other          anything else, which makes the exit status 1
"""

import inspect
import os
import sys
from collections import Counter, defaultdict
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
import sklearn
import sklearn.decomposition

from streamsor import estimators
from streamsor.estimators.base import Decomposition

TESTS = ["pca", "truncated_svd"]
SPARSE_FIXTURE = "X_sparse"
FAILURES = ["limit", "internals", "wording", "other"]


class MadeDense(np.ndarray):
    """A dense array that still has the conversions which the tests call on their fixture."""

    def toarray(self):
        return np.asarray(self)

    tocsr = tocsc = tocoo = tolil = toarray


class Suite:
    """A pytest plugin that sorts each test into a group."""

    def __init__(self):
        self.groups = defaultdict(Counter)  # how many tests have each name and reason
        self._group = None  # that of the running test, if it has failed
        self._inputs = []  # for each input that it has given our estimators, whether it was sparse

    def pytest_generate_tests(self, metafunc):
        if SPARSE_FIXTURE in metafunc.fixturenames:
            metafunc.fixturenames.append("made_dense")
            metafunc.parametrize("made_dense", [False, True], ids=["as shipped", "made dense"])

    @pytest.hookimpl(wrapper=True)
    def pytest_pyfunc_call(self, pyfuncitem):
        item = pyfuncitem
        if is_made_dense(item):
            item.funcargs[SPARSE_FIXTURE] = item.funcargs[SPARSE_FIXTURE].toarray().view(MadeDense)
        try:
            return (yield)
        except (Exception, pytest.fail.Exception) as error:
            self._group = self._cause(item, error)
            raise

    def _cause(self, item, error):
        text = str(error)
        sparse = any(self._inputs[-1:]) and not is_made_dense(item)
        if sparse and "DID NOT RAISE" in text and "TypeError" in text:
            return "limit", "every solver takes sparse data"
        if isinstance(error, AttributeError) and (error.name or "").startswith("_"):
            return "internals", f"reads {error.name}"
        if "Regex pattern did not match" in text and passes_in_any_words(item):
            return "wording", "the same type of error, in other words"
        return "other", f"{type(error).__name__}: {' '.join(text.split())[:200]}"

    def watching(self, opening):
        """The estimators' method that opens an input, noting whether it is sparse."""

        def watched(estimator, X, **options):
            self._inputs.append(scipy.sparse.issparse(X))
            return opening(estimator, X, **options)

        return watched

    def pytest_runtest_setup(self, item):
        self._group, self._inputs = None, []

    def pytest_runtest_logreport(self, report):
        name = report.nodeid.rpartition("/")[2].partition("[")[0]
        name += " (made dense)" if "made dense" in report.nodeid else ""
        if report.skipped:
            self.groups["skipped"][name, report.longrepr[2].removeprefix("Skipped: ")] += 1
        elif report.failed:
            group, reason = self._group or ("other", f"error in its {report.when}")
            self.groups[group][name, reason] += 1
        elif report.when == "call":
            group = "passed" if self._inputs else "passed without using an estimator"
            self.groups[group][name, ""] += 1


def is_made_dense(item):
    return hasattr(item, "callspec") and item.callspec.params.get("made_dense", False)


def passes_in_any_words(item):
    raises = pytest.raises
    arguments = {name: item.funcargs[name] for name in inspect.signature(item.obj).parameters}
    with mock.patch.object(pytest, "raises", lambda kind, match=None: raises(kind)):
        try:
            item.obj(**arguments)
        except (Exception, pytest.fail.Exception):
            return False
    return True


def report(groups):
    print(f"\nscikit-learn {sklearn.__version__}")
    for group in ["passed", "passed without using an estimator", "skipped", *FAILURES]:
        label = f"failed, {group}" if group in FAILURES else group
        print(f"{label}: {groups[group].total()}")
        if not group.startswith("passed"):
            for (name, reason), number in groups[group].items():
                print(f"  {number:4}  {name}: {reason}")


def main():
    os.environ.setdefault("SKLEARN_RUN_FLOAT32_TESTS", "1")
    suite = Suite()
    ours = {"PCA": estimators.PCA, "TruncatedSVD": estimators.TruncatedSVD}
    options = ["-q", "--tb=no", "-rN", "--disable-warnings", "-p", "no:cacheprovider"]
    folder = Path(sklearn.__file__).parent
    files = [str(folder / "decomposition/tests" / f"test_{name}.py") for name in TESTS]
    with (
        mock.patch.multiple(sklearn.decomposition, **ours),
        mock.patch.object(Decomposition, "_open", suite.watching(Decomposition._open)),
    ):
        status = pytest.main(
            [*files, "-c", os.devnull, "--rootdir", str(folder), *options, *sys.argv[1:]], [suite]
        )
    report(suite.groups)
    finished = status in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED)
    return 0 if finished and suite.groups["passed"] and not suite.groups["other"] else 1


if __name__ == "__main__":
    sys.exit(main())
