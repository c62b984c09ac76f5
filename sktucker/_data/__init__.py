"""The boundary: what users pass becomes float64 arrays, and results get its labels back."""
