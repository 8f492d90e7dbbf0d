"""What a scenario and an estimator are, and how they are found."""
