"""Tables that each lane indexes for itself, so that a step need not touch every entry."""
