"""Numerics: NumPy arrays in, NumPy arrays out."""
