"""Scenarios that are paths over all sites and steps, by replaying the errors of past days."""
