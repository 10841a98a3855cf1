"""Judging a point: its residuals, and whether it answers the problem that was meant."""
