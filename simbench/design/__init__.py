"""Planning a survey: the sample sizes that meet a target, and what a design can detect."""
