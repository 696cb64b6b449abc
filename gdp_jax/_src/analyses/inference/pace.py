"""The time budget, Ctrl-C and the progress bar of `infer`."""

from tqdm import tqdm

from gdp_jax._src.base.parallel import Team
from gdp_jax._src.model.problem.meter import Meter


class Pace:
    """Asked between steps whether to go on. It remembers why a step was cut short."""

    def __init__(self, team: Team, meter: Meter, bar: tqdm) -> None:
        self.team, self.is_late, self.tick = team, meter.is_late, bar.update
        self._meter = meter
        self.reason: str | None = None

    def halt(self) -> str | None:
        """`"interrupted"` or `"seconds"`, if any rank must stop for that reason."""
        self.reason = self._meter.halt()
        return self.reason

    def step(self) -> str | None:
        """Show that something has been done, and then `halt`."""
        self.tick()
        return self.halt()
