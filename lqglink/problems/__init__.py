"""Plants as users describe them: files, arrays, state-space objects and examples."""
