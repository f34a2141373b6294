"""Compiled sweeps: arrays in, arrays out. Private."""
