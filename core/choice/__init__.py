"""Hidden cells: choosing among models, and evaluating the chosen one."""
