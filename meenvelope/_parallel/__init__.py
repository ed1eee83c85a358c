"""BLAS threads, workers and progress bars for long loops."""

from meenvelope._parallel.tasks import run_tasks, task_generator
from meenvelope._parallel.threads import single_threaded

__all__ = ["run_tasks", "single_threaded", "task_generator"]
