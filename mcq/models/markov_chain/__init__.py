"""The model `markov_chain`."""
