"""How a scenario says which of its parameters break an assumption."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Assumption:
    """Annotate a parameter with one, and `simbench stress` tries it at each of its `levels`.

    `name` is the trouble in a few words, and `levels` run from mild to severe. `sentence` goes on
    from "If", with the amount as {level}, {percent} (0.1 is 10%) or {fall} (0.8 is 20%).
    """

    name: str
    levels: Sequence[float]
    sentence: str = ""

    def __hash__(self) -> int:
        return hash((self.name, tuple(self.levels)))

    def at(self, level: float) -> str:
        """Such as "10% of the animals are counted twice"."""
        return self.sentence.format(
            level=f"{level:.3g}", percent=_percent(abs(level)), fall=_percent(abs(1 - level))
        )

    def amount(self, level: float) -> str:
        """The level alone, as the sentence has it."""
        if "{percent}" in self.sentence:
            return _percent(abs(level))
        return _percent(abs(1 - level)) if "{fall}" in self.sentence else f"{level:.3g}"


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"
