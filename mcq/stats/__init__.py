"""Gauges, estimators and the tests that decide on warm-up and stopping. Private."""
