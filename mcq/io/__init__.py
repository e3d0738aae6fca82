"""Text in any encoding, tables as text, and files that are never half-written."""
