"""One kind of problem a module. The first line of its docstring describes it on the benchmark's page."""
