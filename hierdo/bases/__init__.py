"""Discretisations of one variable."""
