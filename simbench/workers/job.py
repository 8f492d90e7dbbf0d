"""What a worker can be given."""

from typing import Any, ClassVar, Protocol, TypeVar

from simbench.workers.limits import Limits

R = TypeVar("R", covariant=True)


class Job(Protocol[R]):
    """A dataclass with `Configured` plugins. Jobs of one `key` differ only in `replicates`."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def key(self) -> str: ...

    @property
    def replicates(self) -> tuple[int, ...]: ...

    def __call__(self, limits: Limits) -> R: ...

    def failed(self, message: str) -> R:
        """The result when it could not be run."""
