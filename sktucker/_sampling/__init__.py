"""The Markov chains: conditional updates, the sweeps they form, and their summaries."""
