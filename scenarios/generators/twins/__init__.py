"""For each method, the scenario that imitates one fitted survey."""
