"""Where other people's data and answers are kept."""

import os
import sys
from pathlib import Path


def reference(name: str) -> Path:
    folder = os.environ.get("SIMBENCH_REFERENCE")
    if not folder:
        sys.exit(
            "Set SIMBENCH_REFERENCE to the folder of reference answers: see docs/validation.md."
        )
    return Path(folder, name)
