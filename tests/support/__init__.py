"""Helpers of the tests, which the scripts in tools/ use too."""
