"""Judging a run: its residuals, when it should stop, and what to say."""
