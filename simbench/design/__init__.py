"""The search for the cheapest sample sizes that meet a target."""
