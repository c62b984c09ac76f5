"""Updates of the Tucker part, given a complete array with independent noise of one variance."""
