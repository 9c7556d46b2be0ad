"""Reduced models: systems of equations, bases from their snapshots, and batched solves in those bases."""
