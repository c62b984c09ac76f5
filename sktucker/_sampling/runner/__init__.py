"""Running the chains of any model, and summarising their draws."""
