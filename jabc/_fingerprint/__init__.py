"""Telling whether a user's function, data or settings have changed since they were last seen."""
