"""Arrays held as lists of cells. All but `cells` and `array` load the compiler."""
