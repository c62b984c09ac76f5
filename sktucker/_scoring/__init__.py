"""New samples, modelled as in factor analysis: x = f @ components + noise, f ~ N(0, I)."""
