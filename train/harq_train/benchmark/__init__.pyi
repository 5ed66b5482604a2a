# The public names. Editors and mypy read them here, and so does `__init__.py`.
from .published_results import published as published
from .scoring import run_trial as run_trial
