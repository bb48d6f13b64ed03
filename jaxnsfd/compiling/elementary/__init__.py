"""Elementary functions in plain arithmetic, which vectorises where a call of the C library does not."""
