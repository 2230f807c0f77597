"""Measurements of speed, memory and coverage. Run them on an otherwise idle machine."""
