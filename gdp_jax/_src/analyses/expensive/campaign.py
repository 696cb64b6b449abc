"""Ask and tell: where to evaluate a costly f next, and what the evaluations say."""

import numpy as np
from scipy import spatial

from gdp_jax._src.analyses.expensive import arguments
from gdp_jax._src.analyses.expensive.parts import Parter
from gdp_jax._src.analyses.expensive.planning import CANDIDATES, SAME_CALL, Plan
from gdp_jax._src.analyses.expensive.report import report
from gdp_jax._src.base import checks
from gdp_jax._src.base.hardware import Hardware, in_float64
from gdp_jax._src.base.numerics import own_settings
from gdp_jax._src.base.parallel import Team
from gdp_jax._src.base.shapes import Arguments, Key, Numbers, Point
from gdp_jax._src.bayes import gp
from gdp_jax._src.model.problem import Box
from gdp_jax._src.model.problem.labels import check_paired
from gdp_jax._src.points.catalogue.goals import Goal
from gdp_jax._src.search.results.archive import Arrays, Path
from gdp_jax._src.search.results.checkpoint import Checkpoint, describe
from gdp_jax._src.search.results.result import Result

_TOLD = ("x", "values", "gradients")


def _numbers(given: Numbers) -> np.ndarray:
    """NaN stands for what is masked."""
    return np.ma.filled(np.ma.asarray(given, float), np.nan)


class Campaign:
    """An expensive search whose evaluations you run yourself: `ask`, evaluate, `tell`, `result`.

    `x`, `values` and `gradients` hold all that it was told, with NaN for failed calls. Its checkpoint
    keeps a digest of any `args`, and refuses others.
    """

    def __init__(
        self,
        lower: Point,
        upper: Point,
        jac: bool = False,
        kind: str | int = "all",
        key: Key = 0,
        *,
        model: gp.Model = gp.Exact(),
        checkpoint: Path | None = None,
        noise: bool | float = False,
        args: Arguments | None = None,
    ) -> None:
        self._box = box = Box.from_bounds(lower, upper, np.float64)
        self._lower = lower
        checks.check_type("jac", jac, bool)
        checks.check_type("model", model, gp.Model)
        self._goal = Goal(checks.check_kind(kind, box.dimension), box.dimension)
        if kind == "degenerate":
            raise ValueError("kind='degenerate' needs exact Hessians: use find")
        if not isinstance(noise, bool) and noise != 0:
            checks.check_positive("noise", noise)
        self._jac, self._seed = jac, checks.seed_of(key)
        self._parter = Parter(model, noise if isinstance(noise, bool) else float(noise), self._seed)
        facts = describe("find_expensive", box, self._seed, None, jac=jac)
        self._checkpoint = Checkpoint(checkpoint, facts, Team())
        self._args = None if args is None else arguments.digest(args)
        rows = np.empty((0, len(box.full_lower)))
        self.x, self.values, self.gradients = rows, np.empty(0), rows
        self._pending = rows[:, box.free]
        self._adopt(self._checkpoint.saved)

    def _adopt(self, saved: Arrays | None) -> None:
        """Take the evaluations in a checkpoint, to which another process may have added."""
        if saved is None:
            return
        if "campaign.args" in saved:
            if self._args not in (None, its := saved["campaign.args"].item()):
                raise self._checkpoint.of_another_problem("args")
            self._args = its
        self.x, self.values, self.gradients = (saved[f"campaign.{name}"] for name in _TOLD)

    @property
    def _data(self) -> gp.Observations:
        """All the calls, in the unit cube."""
        box = self._box
        gradients = self.gradients[:, box.free] * box.width if self._jac else None
        return gp.Observations(box.to_unit(self.x[:, box.free]), self.values, gradients)

    def ask(self, count: int = 1) -> np.ndarray:
        """`count` points (count, d) to evaluate next, apart from those asked for and not yet told."""
        checks.check_integer("count", count, 1, CANDIDATES)
        box, data = self._box, self._data
        with in_float64(Hardware.current().for_small_work()), own_settings():
            partition = self._parter.partition(data)
            is_design = partition is None and len(self.x) <= CANDIDATES / 2
            stage = [] if is_design else [len(self.x), len(self._pending)]
            plan = Plan(data, partition, self._goal, np.random.default_rng([*self._seed, *stage]))
            for _ in range(count):
                chosen = plan.choose(box.to_unit(self._pending))
                self._pending = np.vstack([self._pending, box.from_unit(chosen)])
        return box.embed(self._pending[-count:])

    def tell(self, x: Numbers, values: Numbers, gradients: Numbers | None = None) -> None:
        """Record evaluations at x (d,) or (n, d), asked for or not. NaN or a mask marks a failed call."""
        box, d = self._box, len(self._box.full_lower)
        if np.ndim(x) == 2:
            check_paired({"x": x, "values": values, "gradients": gradients}, 0, "rows")
        check_paired({"lower": self._lower, "x": x, "gradients": gradients}, -1, "coordinates")
        x, values = _numbers(x), _numbers(values).ravel()
        if x.size != len(values) * d or (x.ndim > 1 and x.shape[-1] != d):
            raise ValueError(
                f"expected x of shape ({len(values)}, {d}) for those values, got {x.shape}"
            )
        x = x.reshape(-1, d)
        free = box.points("x", box.layout.unflatten(x))
        if (gradients is None) == self._jac:
            raise ValueError(
                f"gradients must {'' if self._jac else 'not '}be given, as jac={self._jac}"
            )
        gradients = np.full(x.shape, np.nan) if gradients is None else _numbers(gradients)
        if np.squeeze(gradients).shape not in (np.squeeze(x).shape, (x.size,)):
            raise ValueError(f"expected gradients of shape {x.shape}, got {gradients.shape}")

        def add(saved: Arrays | None) -> Arrays:
            self._adopt(saved)
            for name, new in zip(_TOLD, (x, values, gradients.reshape(x.shape)), strict=True):
                setattr(self, name, np.concatenate([getattr(self, name), new]))
            state = {f"campaign.{name}": getattr(self, name) for name in _TOLD}
            return state | ({"campaign.args": np.array(self._args)} if self._args else {})

        self._checkpoint.update(add)
        apart = spatial.distance.cdist(box.to_unit(self._pending), box.to_unit(free), "chebyshev")
        self._pending = self._pending[(apart > SAME_CALL).all(axis=1)]

    def result(self, status: str = "evaluations") -> Result:
        """The stationary points that the evaluations so far point to."""
        with in_float64(Hardware.current().for_small_work()), own_settings():
            partition, random = (
                self._parter.partition(self._data),
                np.random.default_rng(self._seed),
            )
            return report(self._box, self._goal, self.values, partition, self._jac, status, random)
