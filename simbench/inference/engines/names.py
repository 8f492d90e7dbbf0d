"""The engines' names, apart from their code so that checking a study does not import JAX."""

from typing import Literal

Engine = Literal["auto", "smc", "nuts", "mle"]
