"""Independent answers, which both `validation` and `benchmarks` compare simbench with."""
