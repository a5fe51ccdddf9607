"""Both ends as C: the plain sources in `library`, and the numbers of one design."""
