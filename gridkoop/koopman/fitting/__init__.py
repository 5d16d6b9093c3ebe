"""From runs to regressions."""
