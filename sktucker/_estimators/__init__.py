"""The three estimators, the flow that they share, and what they save."""
