"""The reductors, which check arguments and join the large step to the small one."""
