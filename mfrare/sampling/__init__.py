"""Proposal families, importance weights and their diagnostics, all in standard space."""
