"""Logit mixed models with variable selection, in which each unit's likelihood is a table."""
