"""The models. Each composes updates into a sweep, and owns its start and its saved state."""
