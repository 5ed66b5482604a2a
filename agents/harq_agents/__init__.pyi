# The public names. Editors and mypy read them here, and so does `__init__.py`.
from .agent import Agent as Agent
from .agent import load as load
from .curve import ExactScoreCallback as ExactScoreCallback
from .exporting import export as export
from .features import HarqFeatures as HarqFeatures
from .hybrid import HybridPolicy as HybridPolicy
from .recipes import AGENTS as AGENTS
from .recipes import recipe as recipe
from .training import resume as resume
from .training import train as train
from .vec_env import make_vec_env as make_vec_env
