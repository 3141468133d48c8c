"""A batch of models as one matrix, since Python is slow to pick apart a model for each call."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jtail._arrays import promote
from jtail.joint import Joint


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Flat:
    """A pytree with one leaf."""

    numbers: Any  # [..., number]
    structure: Any = dataclasses.field(metadata={"static": True})
    kinds: Any = dataclasses.field(metadata={"static": True})  # each leaf's own shape, and its type

    @classmethod
    def of(cls, models: Joint) -> "Flat":
        """Flatten models whose every leaf has the batch first."""
        # Without the names of its series, a program also serves other data.
        leaves, structure = jax.tree.flatten(models._with(names=tuple(map(str, range(models.dim)))))
        numbers = np.concatenate([np.reshape(leaf, (len(leaf), -1)) for leaf in leaves], 1)
        return cls(numbers, structure, tuple((leaf.shape[1:], leaf.dtype) for leaf in leaves))

    def __getitem__(self, members: Any) -> "Flat":
        return Flat(self.numbers[members], self.structure, self.kinds)

    def model(self) -> Joint:
        """Inside a program."""
        leaves, first = [], 0
        for shape, dtype in self.kinds:
            own = self.numbers[..., first : first + math.prod(shape)]
            leaves.append(own.reshape((*own.shape[:-1], *shape)).astype(dtype))
            first += math.prod(shape)
        return promote(jax.tree.unflatten(self.structure, leaves))
