"""Recursions, metrics and theory that several models use. No part knows a model."""
