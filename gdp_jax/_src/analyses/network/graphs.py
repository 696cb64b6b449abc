"""A NetworkX graph that any of its writers can save. It is loaded on demand, as NetworkX is optional."""

import itertools
from typing import Any

import networkx
import numpy as np

_FIRST_PARTS = {"x": "x_0", "barriers": "barrier_0"}


class Attributes(dict):
    """It stores plain numbers, which files can hold, and puts `x` and `barriers` together when asked."""

    def _numbered(self, name: str) -> list[Any]:
        names = (f"{name}_{i}" for i in itertools.count())
        return [self[name] for name in itertools.takewhile(self.__contains__, names)]

    def __contains__(self, name: Any) -> bool:
        return super().__contains__(name) or super().__contains__(_FIRST_PARTS.get(name, name))

    def __missing__(self, name: Any) -> Any:
        if name not in self:
            raise KeyError(name)
        if name == "x":
            return np.array(self._numbered("x"))
        return dict(zip(self._numbered("end"), self._numbered("barrier"), strict=True))

    def get(self, name: Any, default: Any = None) -> Any:
        """As for any dictionary."""
        return self[name] if name in self else default  # noqa: SIM401


class Graph(networkx.MultiGraph):
    """A `MultiGraph` whose nodes and edges have such attributes."""

    node_attr_dict_factory = edge_attr_dict_factory = Attributes
