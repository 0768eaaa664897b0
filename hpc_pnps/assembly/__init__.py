"""Integrate any UFL form over curved simplices, several cells at a time."""
