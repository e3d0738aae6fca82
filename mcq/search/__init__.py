"""`mcq find`: the value of one parameter at which a target is just met."""
