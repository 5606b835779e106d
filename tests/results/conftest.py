from quick_compiles import optimised, quick_compiles  # noqa: F401
