"""Problems saved among other variables, by MATLAB, Octave or NumPy: a reader for each format."""
