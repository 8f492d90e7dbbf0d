"""A model's arguments, as the key of a compiled program and as the model sees them."""

import copy
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from simbench.dependencies.values import contents_of

Model = Callable[..., object]
Arrays = jax.Array  # all of the data's arrays end to end, since each argument costs time to pass


class Specimen(NamedTuple):
    """What stands for an array whose values are passed in."""

    shape: tuple[int, ...]
    dtype: Any
    size: int


@dataclass(frozen=True)
class Fixed:
    """A value that is compiled in. One that can change is known by its content, and copied."""

    key: Hashable
    value: Any = field(compare=False)
    is_mutable: bool = False

    @classmethod
    def of(cls, value: Any) -> Self:
        if isinstance(value, Hashable) and not isinstance(value, jax.Array):
            return cls((type(value), value), value)
        return cls(contents_of(value).hash, copy.deepcopy(value), is_mutable=True)

    def fresh(self) -> Any:
        """A model may alter its data in place, and is traced several times."""
        return copy.deepcopy(self.value) if self.is_mutable else self.value


@dataclass(frozen=True)
class Arguments:
    """One model with one layout of data."""

    model: Model
    layout: Any
    leaves: tuple[Specimen | Fixed, ...]

    @property
    def placeholder(self) -> jax.ShapeDtypeStruct:
        size = sum(leaf.size for leaf in self.leaves if isinstance(leaf, Specimen))
        return jax.ShapeDtypeStruct((size,), jax.dtypes.canonicalize_dtype(np.float64))

    @property
    def largest(self) -> int:
        """The size of the largest array."""
        values = (leaf if isinstance(leaf, Specimen) else leaf.value for leaf in self.leaves)
        return max((v.size for v in values if isinstance(v, Specimen | np.ndarray)), default=0)

    def given(self, arrays: Arrays) -> Callable[[], object]:
        """The model with its data filled in, to be called once."""
        values, start = [], 0
        for leaf in self.leaves:
            if isinstance(leaf, Fixed):
                values.append(leaf.fresh())
                continue
            array = arrays[start : start + leaf.size].reshape(leaf.shape)
            values.append(array.astype(jax.dtypes.canonicalize_dtype(leaf.dtype)))
            start += leaf.size
        return partial(self.model, **jax.tree.unflatten(self.layout, values))
