"""The one loop of every search: after each step it checks the budget, saves, and shows progress."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, TypeVar

from tqdm import tqdm

from gdp_jax._src.search.driver.endings import Ending
from gdp_jax._src.search.driver.progress import progress_bar
from gdp_jax._src.search.driver.task import Task
from gdp_jax._src.search.results.archive import Arrays

S = TypeVar("S")


class Outcome(NamedTuple, Generic[S]):
    """Where a loop stopped."""

    last: S
    whole: S
    """The last state that no interruption cut short. It is the one that was saved."""
    ending: Ending


@dataclasses.dataclass(frozen=True)
class Driver:
    """A task under way."""

    task: Task
    bar: tqdm

    def tick(self) -> None:
        """Show that something has been done."""
        self.bar.update()

    def show(self, note: str) -> None:
        """Put a few words beside the bar."""
        self.bar.set_postfix_str(note, refresh=False)

    def halt(self) -> Ending | None:
        """Whether any rank is out of time, or was asked to stop."""
        reason = self.task.problem.meter.halt()
        return Ending(reason) if reason else None

    def drive(
        self,
        state: S,
        steps: Iterator[S],
        arrays: Callable[[S], Arrays],
        ending: Callable[[S], Ending | None] = lambda _: None,
    ) -> Outcome[S]:
        """Take `steps` on from `state`, until they run out or there is an `ending`.

        `arrays` gives a state as a checkpoint holds it.
        """
        whole, reason, checkpoint = state, None, self.task.checkpoint
        for state in steps:
            # A step that was cut short is not one that a resumed run could repeat.
            if reason := self.halt():
                break
            whole = state
            checkpoint.save(functools.partial(arrays, whole))
            self.tick()
            if reason := ending(state) or self.halt():
                break
        checkpoint.flush()
        return Outcome(state, whole, reason or Ending.FINISHED)


@contextlib.contextmanager
def running(task: Task, name: str) -> Iterator[Driver]:
    """The conditions under which every search runs: JAX's settings, its checkpoint, signals and a progress bar."""
    team, wanted = task.problem.team, getattr(task.options, "progress", None)
    with (
        task.problem.settings(),
        task.checkpoint.held(),
        team.together(),
        progress_bar(name, wanted, team.rank) as bar,
    ):
        yield Driver(task, bar)
