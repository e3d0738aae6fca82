"""What to run and where: configs, schedules, executors and the functions that start a run."""
