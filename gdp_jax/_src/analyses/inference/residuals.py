"""Say when residuals plainly break the model: independent normal noise of the stated size."""

import numpy as np
from scipy import stats

from gdp_jax._src.analyses.inference.columns import Table
from gdp_jax._src.analyses.inference.findings import Estimate
from gdp_jax._src.bayes.multiscale.noise import MISSTATED

_UNLIKELY = 1e-3
"""A fault is named only if data that keep to the model would show it this rarely."""
_FEWEST_ROWS, _GROUPS = 24, 4
_UNEQUAL, _CORRELATED = 1.8, 0.15
"""The least that matters: a ratio of deviations, and a correlation of neighbours."""
_ROWS_PER_SCALE = 3.0
"""With fewer rows than this to a length scale, the curve cannot be told from correlated noise."""
_NOISELESS = 1e-3


def _outliers(table: Table, residuals: np.ndarray, is_set_aside: np.ndarray) -> str | None:
    usual, count = stats.median_abs_deviation(residuals, scale="normal"), len(residuals)
    # The median deviation is worth about a third as many degrees of freedom as there are rows.
    far = np.abs(residuals) > max(usual, 1) * stats.t.isf(_UNLIKELY / 2 / count, count / 3)
    if not (far | is_set_aside).any():
        return None
    worst = table.places[np.abs(residuals).argmax()]
    found = f"There are outliers ({(far | is_set_aside).sum()}, the worst in row {worst})"
    if is_set_aside.any():
        return (
            f"{found}. Those that stand alone were set aside: a peak one row wide looks the same."
        )
    return f"{found}, which can pass for peaks: remove them if they are faults."


def _unequal(table: Table, residuals: np.ndarray, fitted: np.ndarray) -> str | None:
    for column in (*table.x.T, fitted):
        groups = np.array_split(residuals[np.argsort(column, kind="stable")], _GROUPS)
        sizes = [np.median(np.abs(group)) for group in groups]
        if max(sizes) > _UNEQUAL * min(sizes) and stats.levene(*groups).pvalue < _UNLIKELY / 2:
            return "The noise is unequal across the data: give noise= for each row, or transform y."
    return None


def _correlated(table: Table, residuals: np.ndarray, scales: np.ndarray) -> str | None:
    least = max(_CORRELATED, stats.norm.isf(_UNLIKELY) / len(residuals) ** 0.5)
    by_x, as_given = (
        np.corrcoef(r[1:], r[:-1])[0, 1] for r in (residuals, residuals[np.argsort(table.places)])
    )
    if len(scales) == 1:
        # Fitting a curve leaves neighbours negatively correlated, by its share of the freedom.
        by_x += min(np.ptp(table.x) / scales[0] / len(residuals), _CORRELATED)
    if max(by_x, as_given) > least:
        return "The noise is correlated from row to row, which makes false points look real: average neighbouring rows, or trust only points of high prominence."
    if len(scales) == 1 and scales[0] < _ROWS_PER_SCALE * np.median(np.diff(np.unique(table.x))):
        return "The curve turns every few rows: its points may be false, if the noise is correlated or was understated. Trust those of high prominence."
    return None


def _misstated(table: Table, errors: np.ndarray) -> str | None:
    if table.noise is None:
        return None
    ratio, count = float(np.sqrt(np.mean((errors / table.noise) ** 2))), len(errors)
    if ratio < MISSTATED or stats.chi2.sf(count * ratio**2, count) > _UNLIKELY:
        return None
    if table.are_counts:
        return f"The residuals are {ratio:.1f} times the noise of Poisson counts: leave noise None to learn it."
    return (
        f"The residuals are {ratio:.1f} times the noise that was given: raise it, or leave it None."
    )


def are_telling(y: np.ndarray, fitted: np.ndarray) -> bool:
    """Whether the residuals can be judged. With next to no noise, they are the GP's own smooth error."""
    return len(y) >= _FEWEST_ROWS and np.std(y - fitted) >= _NOISELESS * np.std(y)


@np.errstate(all="ignore")
def faults(table: Table, fitted: np.ndarray, estimate: Estimate, scales: np.ndarray) -> list[str]:
    """A sentence for each fault. The values and the noise are in the GP's units, and x and `scales` in the user's."""
    residuals = (table.y - fitted) / estimate.deviations
    if not are_telling(table.y, fitted):
        return []
    kept = np.where(estimate.is_outlier, 0, residuals)
    is_learnt_by_row = table.noise is None and np.ptp(estimate.deviations) > 0
    found = (
        _outliers(table, residuals, estimate.is_outlier),
        None if is_learnt_by_row else _unequal(table, kept, fitted),
        _correlated(table, kept, scales),
        _misstated(table, kept * estimate.deviations),
    )
    return [fault for fault in found if fault]
