"""Making the fits that the store lacks."""

from collections.abc import Callable, Iterable

from simbench.run.queue import Queue
from simbench.run.task import Task
from simbench.store.parts import Store
from simbench.workers.pool import Workers

Progress = Callable[[int, int], None]


class Scheduler:
    """A fit that fails is not tried again by the same scheduler."""

    def __init__(self, store: Store, workers: Workers, progress: Progress) -> None:
        self._store, self._workers, self._progress = store, workers, progress
        self._tried: dict[str, int] = {}

    def fill(self, wanted: Iterable[tuple[Task, int]]) -> None:
        """Bring each task up to its number of replicates."""
        ordered = sorted(wanted, key=lambda each: each[1])
        tasks, counts = {t.key: t for t, _ in ordered}, {t.key: n for t, n in ordered}
        for task in tasks.values():
            self._store.open(task.key, task.scenario, task.estimator)
        lacking = {key: self._store.missing(key, count) for key, count in counts.items()}
        missing = {
            key: numbers[numbers > self._tried.get(key, 0)] for key, numbers in lacking.items()
        }
        self._tried |= {key: max(n, self._tried.get(key, 0)) for key, n in counts.items()}
        total, left = sum(counts.values()), sum(map(len, missing.values()))
        self._progress(total - left, total)
        if not left:
            return
        queue = Queue(tasks, missing, self._workers.count)
        for task, records in self._workers.run(iter(queue)):
            self._store.add(task.key, records)
            queue.learn(task.key, records)
            left -= len(records)
            self._progress(total - left, total)
